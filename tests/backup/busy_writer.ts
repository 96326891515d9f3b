// Writes to a store until it is killed. Round n is one transaction: it sets the rows `a` and `b`
// to n and appends the entry n. Every tenth is a large one, which also sets `row0` to `row39`.
import { Store } from "../../src/mod.ts";

const store = await Store.open(process.argv[2]);
for (let round = 1;; round++) {
  await store.transaction((transaction) => {
    const rows = round % 10 === 0 ? Array.from({ length: 40 }, (_, n) => `row${n}`) : [];
    for (const key of ["a", ...rows, "b"]) transaction.put("t", key, String(round).padEnd(200));
    transaction.append(String(round));
  });
  if (round === 1) console.log("writing");
}
