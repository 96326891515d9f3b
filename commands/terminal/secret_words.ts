// The last guard against printing a secret that was typed on the command line. Messages hide the
// addresses that they know of; this also covers a URL that was given where a path or a number goes.

/** As `keygen` writes a key, and as base64 has one. Someone may give it in place of its file. */
const KEY = /^(?:[\da-f]{64}|[\w+/-]{43}=)$/i;
const SCHEME = /[a-z][a-z\d+.-]*:\/\//i;

/** The secret parts of one word, each with what to show in its place. */
function secretsIn(word: string, previous = ""): [secret: string, shown: string][] {
  const [, flag = previous, value] = /^(?:(--[\w-]+)=)?(.*)$/s.exec(word)!;
  if (flag.endsWith("-file") && KEY.test(value)) return [[value, "***"]];
  const isUrl = SCHEME.test(value);
  if (!isUrl && flag !== "--addr" && flag !== "--nats") return [];
  const secrets: [string, string][] = [];
  for (const address of value.split(SCHEME)) {
    const credentials = address.slice(0, address.lastIndexOf("@") + 1);
    if (credentials.length > 1) secrets.push([credentials, "***@"]);
    const query = /\?.*=.*/s.exec(address)?.[0];
    if (query) secrets.push([query, "?***"]);
  }
  return secrets;
}

/** The message without the secrets that `words` hold, whether it quotes them bare or as JSON. */
export function withoutSecrets(message: string, words: readonly string[]): string {
  for (const [secret, shown] of words.flatMap((word, at) => secretsIn(word, words[at - 1]))) {
    message = message.replaceAll(secret, shown)
      .replaceAll(JSON.stringify(secret).slice(1, -1), shown)
      .replaceAll(secret.replaceAll("'", "'\\''"), shown);
  }
  return message;
}
