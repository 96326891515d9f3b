import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT, test } from "../support/cli.ts";
import { blocksOf, filesIn, read, testBlocks } from "./examples.ts";

const pages = ["README.md", "CONTRIBUTING.md", ...filesIn("docs", ".md")].filter((page) =>
  existsSync(join(ROOT, page))
);

// The reference repeats each command's examples, which commands.test.ts runs.
for (const page of pages.filter((page) => page !== "docs/commands.md")) {
  const blocks = blocksOf(read(page)).filter(({ language }) => ["sh", "ts"].includes(language));
  if (blocks.length > 0) testBlocks(`the examples in ${page} run`, page, blocks);
}

for (const file of filesIn("src", ".ts")) {
  for (const block of blocksOf(read(file)).filter(({ language }) => language === "ts")) {
    testBlocks(`the example at ${file}:${block.line} runs`, file, [block]);
  }
}

test("no example escapes these tests by naming its language another way", () => {
  for (const file of [...pages, ...filesIn("src", ".ts")]) {
    for (const { language, line } of blocksOf(read(file))) {
      assert.doesNotMatch(
        language,
        /^(bash|shell|zsh|js|javascript|typescript|)$/,
        `${file}:${line}`,
      );
    }
  }
});

test("every link between pages leads to a file, and to a heading if it names one", () => {
  for (const page of pages) {
    for (const [, path, anchor] of read(page).matchAll(/\]\((?!\w+:)([^)#\s]*)(?:#([^)]+))?\)/g)) {
      const target = path ? join(dirname(page), path) : page;
      assert.ok(existsSync(join(ROOT, target)), `${page} links to ${target}`);
      if (!anchor) continue;
      const anchors = [...read(target).matchAll(/^#+ (.*)/gm)]
        .map(([, title]) => title.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"));
      assert.ok(anchors.includes(anchor), `${page} links to ${target}#${anchor}`);
    }
  }
});
