import assert from "node:assert/strict";
import { shell, test } from "../support/cli.ts";
import { queueStore } from "../support/queue_stores.ts";

const LINES = 10_000_000;
const MAX_KIBIBYTES = 400 * 1024;

/** What `sed` makes of each number. */
const FORMS = {
  walctl: '{"time":"2026-12-21T09:00:00.000000Z","topic":"t","data":"entry &"}',
  waly: '{"id":&,"timestamp":&,"data":[72,105]}',
  sentinel: '{"entry_type":"Insert","transaction_id":"t","collection":"c","document_id":"&",' +
    '"timestamp":&,"data":"&"}',
};

for (const [format, form] of Object.entries(FORMS)) {
  test(`10M lines of the ${format} format import in bounded memory`, () => {
    const store = queueStore();
    const mark = (type) =>
      format === "sentinel" ? `echo '{"entry_type":"${type}","transaction_id":"t"}';` : "";
    const input = `{ ${mark("Begin")} seq ${LINES} | sed 's/.*/${form}/'; ${mark("Commit")} }`;
    const { code, stderr } = shell(`${input} | env time -f %M -o peak walctl import store`, store);
    assert.equal(code, 0, stderr);
    const exported = shell(`walctl export store --format ${format} | wc -l`, store);
    assert.equal(Number(exported.stdout), LINES);
    console.log(`peak: ${Math.round(store.read("peak") / 1024)} MiB of memory`);
    assert.ok(Number(store.read("peak")) < MAX_KIBIBYTES);
  });
}
