import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatAddress, isLoopback, parseAddress } from "../../src/net/protocol/address.ts";
import { MessageReader } from "../../src/net/protocol/message_reader.ts";
import { Subjects } from "../../src/net/nats/subjects.ts";
import { parseRequest } from "../../src/net/protocol/protocol.ts";
import { quoteTopic, splitLine } from "../../commands/network/shell_line.ts";
import { frame } from "../support/wire_client.ts";

test("frames come out whole wherever the stream is cut", () => {
  const bodies = fc.array(fc.uint8Array({ maxLength: 300, size: "max" }), { maxLength: 8 });
  const cuts = fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1 });
  fc.assert(
    fc.property(bodies, cuts, (sent, sizes) => {
      const stream = Buffer.concat(sent.map(frame));
      const reader = new MessageReader();
      const received: Uint8Array[] = [];
      for (let at = 0, turn = 0; at < stream.length; turn++) {
        reader.push(stream.subarray(at, at += sizes[turn % sizes.length]));
        for (let body; (body = reader.next());) received.push(new Uint8Array(body));
      }
      assert.deepEqual(received, sent);
      assert.deepEqual([reader.isMidMessage, reader.heldBytes], [false, 0]);
    }),
    { seed: 8 },
  );
});

test("trailing whitespace is what Unicode calls so", () => {
  const payload = (text: string) => {
    const request = parseRequest(Buffer.from(`PUT t ${text}`));
    return request.verb === "PUT"
      ? request.message.toString("utf8", request.start, request.end)
      : request;
  };
  assert.equal(payload("a \t\r\n\v\f\u0085\u00a0\u2028\u3000"), "a");
  for (const kept of ["a\ufeff", "a\u200b", "a\0", "à", "a😀"]) assert.equal(payload(kept), kept);
});

test("addresses are read in the forms that people write", () => {
  const forms = {
    "example.org:80": "example.org:80",
    "example.org": "example.org:9091",
    " 10.0.0.1:0 ": "10.0.0.1:0",
    "[::1]:7": "[::1]:7",
    ":7": "127.0.0.1:7",
    "7": "127.0.0.1:7",
  };
  for (const [text, address] of Object.entries(forms)) {
    assert.equal(formatAddress(parseAddress(text)), address);
  }
  for (const text of ["", "a:", "a:65536", "a:-1", "::1", "a b:1", "http://a:1"]) {
    assert.throws(() => parseAddress(text), /is not an address/, text);
  }
});

test("only what is surely loopback counts as loopback", () => {
  assert.ok(["127.0.0.1", "127.8.9.255", "::1", "localhost"].every(isLoopback));
  const others = [
    "0.0.0.0",
    "::",
    "10.0.0.1",
    "127.0.0.1.example.org",
    "127.0.0.256",
    "localhost.a",
  ];
  assert.deepEqual(others.filter(isLoopback), []);
});

test("any topic becomes one plain token of a subject, and comes back", () => {
  const subjects = new Subjects("S");
  const awkward = fc.string({ unit: fc.constantFrom(..."a.*>% \t\n2E!~'()") });
  fc.assert(
    fc.property(fc.oneof(awkward, fc.string({ unit: "binary" })), (topic) => {
      assert.match(subjects.cursor(topic), /^S\.cursor\.[\w%-]*$/);
      assert.equal(subjects.topicOf(subjects.entry(topic, "put")), topic);
    }),
    { seed: 8 },
  );
});

test("the shell takes a payload as typed, or as one quoted string", () => {
  const payloads = {
    'two  spaces and "quotes"': 'two  spaces and "quotes"',
    '{"a": "b\\n"}': '{"a": "b\\n"}',
    "it's": "it's",
    '"  a\\n\\"b\\" \\\\ \\q"': '  a\n"b" \\ \\q',
    "'a\\n \"b\"'": 'a\\n "b"',
  };
  for (const [typed, payload] of Object.entries(payloads)) {
    assert.deepEqual(splitLine(` put  t  ${typed} `), ["put", "t", payload]);
  }
  assert.deepEqual(splitLine(`get ${quoteTopic('"a\\b')}`), ["get", '"a\\b']);
  for (const line of ['put t "open', 'put t "a" b', "get 't"]) {
    assert.throws(() => splitLine(line), /a quote must be closed/);
  }
});
