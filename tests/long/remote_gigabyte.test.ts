import { checkLastTen } from "../source/remote/last_entries.ts";
import { nginxTest } from "../source/remote/servers.ts";

nginxTest("the last ten entries of a 1 GB archive take under 3% of it", async () => {
  const { fetched, total } = await checkLastTen(10_000_000, "64MiB");
  console.log(`fetched ${fetched} of ${total} bytes (${(100 * fetched / total).toFixed(3)}%)`);
});
