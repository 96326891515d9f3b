// The load generator for both walctl and Redis: each connection sends one append, waits for its
// reply, checks it and sends the next. Prints the milliseconds that all of them took.
//
//   bun network_load.ts walctl|redis PORT CONNECTIONS REQUESTS

const [protocol, ...numbers] = process.argv.slice(2);
const [port, connections, requests] = numbers.map(Number);
const PAYLOAD = "x".repeat(100);

function walrusFrame(text: string): Buffer {
  return Buffer.concat([Uint8Array.of(text.length, 0, 0, 0), Buffer.from(text)]);
}

const OK = walrusFrame("OK");
const { request, isAcknowledgement } = protocol === "redis"
  ? {
    request: Buffer.from(`*3\r\n$5\r\nRPUSH\r\n$4\r\njobs\r\n$${PAYLOAD.length}\r\n${PAYLOAD}\r\n`),
    isAcknowledgement: (reply: Buffer) => reply[0] === 0x3a && reply[reply.length - 1] === 0x0a,
  }
  : {
    request: walrusFrame(`PUT jobs ${PAYLOAD}`),
    isAcknowledgement: (reply: Buffer) => reply.length === OK.length && reply[4] === OK[4],
  };

interface Socket {
  write(bytes: Buffer): number;
}

declare const Bun: { connect(options: object): Promise<Socket> };

let [sent, answered, startMs] = [0, 0, 0];

function sendNext(socket: Socket): void {
  if (sent++ < requests && socket.write(request) !== request.length) throw new Error("short write");
}

const socket = {
  data(socket: Socket, reply: Buffer) {
    if (!isAcknowledgement(reply)) {
      console.error(`unexpected reply: ${reply}`);
      process.exit(1);
    }
    if (++answered < requests) return sendNext(socket);
    console.log(performance.now() - startMs);
    process.exit(0);
  },
  close: () => process.exit(1),
};
const sockets = await Promise.all(
  Array.from({ length: connections }, () => Bun.connect({ hostname: "127.0.0.1", port, socket })),
);
startMs = performance.now();
sockets.forEach(sendNext);
