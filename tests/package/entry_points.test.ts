import assert from "node:assert/strict";
import { test } from "node:test";
import { read } from "../docs/examples.ts";

test("package.json exports what deno.json does, from where compile.sh puts it", () => {
  const sources: Record<string, string> = JSON.parse(read("deno.json")).exports;
  const built = Object.entries(sources).map(([name, source]) => [name, {
    types: source.replace(/^\.\/src\/(.*)\.ts$/, "./dist/package/types/$1.d.ts"),
    default: source.replace(/^\.\/(.*)\.ts$/, "./dist/package/$1.js"),
  }]);
  assert.deepEqual(JSON.parse(read("package.json")).exports, Object.fromEntries(built));
});
