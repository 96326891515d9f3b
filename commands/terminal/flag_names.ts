// The library's messages name its options, as `{ waitMs }` or `{ to: 5 }` in backticks. A user of the
// command line needs the flags that stand for them.

/** The flags whose names do not follow from their options'. */
const FLAGS: Record<string, string> = {
  address: "addr",
  consent: "yes",
  dueAt: "at",
  key: "key-file",
  passphrase: "passphrase-file",
  secret: "key-file",
  token: "token-file",
  upload: "archive-command",
};

function flagFor(option: string): string {
  const name = FLAGS[option] ?? option.replace(/Ms$/, "").replace(/[A-Z]/g, "-$&").toLowerCase();
  return `--${name}`;
}

export function withFlags(message: string): string {
  return message.replace(
    /`\{ (\w+(?:: [^`,]+)?(?:, \w+(?:: [^`,]+)?)*) \}`/g,
    (_, list: string) =>
      list.split(", ").map((item) => {
        const [option, value = "true"] = item.split(/: (.*)/);
        return value === "true" ? flagFor(option) : `${flagFor(option)} ${value}`;
      }).join(" "),
  );
}
