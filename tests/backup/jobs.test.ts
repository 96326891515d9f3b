// The state of jobs, delays and dedupe keys in copies of a store, and in its rewrites.
import assert from "node:assert/strict";
import { JOB_STATES, type JobRow, JobRows } from "../../src/engine/job_rows.ts";
import { backup, decrypt, encrypt, MemoryDisk, restore, Store, verify } from "../../src/mod.ts";
import { Tables } from "../../src/tables/mod.ts";
import { test } from "../support/cli.ts";
import { filesIn, inStore, KEY, powerCuts } from "./rig.ts";

const LONG = "secret ".repeat(20_000);

/** Changes the job rows of the cursor "work" in one group, as a worker does. */
function changeJobs(store: Store, change: (jobs: JobRows) => void) {
  const engine = Store.engineOf(store);
  return engine.write(engine.permit(), (writer) => {
    writer.useFormat2();
    writer.beginGroup(false);
    change(new JobRows(engine.component(Tables).system(writer), "work"));
    writer.endGroup();
  });
}

function setJob(store: Store, lsn: number, state: JobRow["state"], count = 1) {
  const { topic, time, data, dueAt } = store.read(lsn)!;
  const row: JobRow = { state, lsn, count, topic, timeUs: time * 1000, attempts: 0 };
  return changeJobs(store, (jobs) => {
    if (state === "delayed") return jobs.put({ ...row, dueUs: dueAt! * 1000 });
    jobs.put({
      ...row,
      attempts: 2,
      hasData: state === "dead" || undefined,
      failure: { reason: "failed", exit: 7 },
    });
    if (state === "dead") jobs.putData(lsn, data);
    jobs.putStderr(lsn, Buffer.from(`cannot ${data.subarray(0, 6)}`));
  });
}

function jobsOf(store: Store) {
  return Store.engineOf(store).component(Tables).readSystem((rows) => {
    const jobs = new JobRows(rows, "work");
    return JOB_STATES.flatMap((state) => [...jobs.list(state)]).sort((a, b) => a.lsn - b.lsn)
      .map(({ lsn, state, count, attempts }) =>
        [lsn, state, count, attempts, jobs.data(lsn)?.length, jobs.stderr(lsn)].join(" ").trim()
      );
  });
}

const JOBS = [
  `1 dead 1 2 ${LONG.length} cannot secret`,
  "3 retrying 1 2  cannot flaky",
  "4 delayed 2 0",
];

async function queue(disk: MemoryDisk, options = {}) {
  const store = await Store.open("/store", { disk, ...options });
  await store.append(LONG, { dedupe: "first" });
  await store.rotate();
  await store.appendBatch(["done", "flaky"]);
  await store.appendBatch(["late", "later"], { delayMs: 3_600_000, dedupe: "pair" });
  await store.cursors.set("work", 5);
  await setJob(store, 1, "dead");
  await setJob(store, 3, "retrying");
  await setJob(store, 4, "delayed", 2);
  return store;
}

function filesWith(disk: MemoryDisk, path: string, text: string) {
  const files = Object.entries(filesIn(disk, path));
  return files.filter(([, bytes]) => Buffer.from(bytes, "base64").includes(text)).map(([name]) =>
    name
  );
}

async function exported(store: Store) {
  return Buffer.concat(await Array.fromAsync(store.export())).toString();
}

test("an export carries jobs, delays and keys, also those whose entries have left the log", async () => {
  for (const isTrimmed of [false, true]) {
    const disk = new MemoryDisk();
    await using from = await queue(disk);
    if (isTrimmed) await from.trim(2);
    const text = await exported(from);
    await using to = await Store.open("/new", { disk });
    await to.import([text]);
    assert.deepEqual(jobsOf(to), JOBS);
    assert.deepEqual([...to.entries()], [...from.entries()]);
    assert.equal(await exported(to), text);
    assert.equal(Store.engineOf(to).log.control.format, 2);
    assert.deepEqual(await to.appendBatch(["x"], { dedupe: "pair" }), {
      firstLsn: 4,
      lastLsn: 5,
      duplicate: true,
    });
    await to.append("x", { dedupe: "first" });
    assert.equal(to.lastLsn, 5);

    const { warnings } = await to.import([text]);
    assert.match(warnings.at(-1)!, /left out the state of 3 jobs/);
    assert.deepEqual(jobsOf(to), JOBS);
  }
});

test("a restore to a time has the jobs as they were then, from a backup or an archive", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", () => {});
  await backup("/store", "/early", { disk });
  await using store = await queue(disk);
  const until = disk.now() + 1;
  disk.setTime(until + 1000);
  await changeJobs(store, (jobs) => jobs.forget(1, 3));
  await setJob(store, 2, "dead");
  await store.rotate();
  await store.archive({ directory: "/archive" });
  await store.checkpoint();
  await backup("/store", "/late", { disk });
  assert.equal(filesWith(disk, "/archive", '"version":2').length, 1);
  for (const source of ["/early", "/late"]) {
    const { lacks } = await restore(source, `${source}.new`, { disk, archive: "/archive", until });
    await using restored = await Store.open(`${source}.new`, { disk });
    assert.deepEqual([lacks, jobsOf(restored)], [undefined, JOBS]);
    assert.equal(restored.read(4)!.dueAt, store.read(4)!.dueAt);
    assert.equal(Store.engineOf(restored).log.control.format, 2);
  }
});

test("a restore says so if the data of a job that was dead then has been dropped", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await using store = await queue(disk);
  await store.trim("all");
  await store.checkpoint();
  await store.append("new");
  const until = disk.now() + 1;
  disk.setTime(until + 1000);
  await changeJobs(store, (jobs) => jobs.forget(1, 1));
  await setJob(store, 6, "retrying");
  await store.checkpoint();
  await backup("/store", "/backup", { disk });
  const { lacks = [] } = await restore("/backup", "/new", { disk, until });
  assert.deepEqual(lacks.map(({ kind, lsn }) => [kind, lsn]), [["job", 1]]);
  assert.deepEqual(await inStore(disk, "/new", jobsOf), JOBS.slice(1));
});

test("a truncation keeps the jobs of the entries that stay, and a conversion keeps all", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await (await queue(disk)).close();
  await encrypt("/store", KEY, { disk });
  assert.deepEqual(filesWith(disk, "/store", "secret"), []);
  await decrypt("/store", KEY, { disk });
  await using store = await Store.open("/store", { disk });
  assert.deepEqual([jobsOf(store), store.read(4)!.dueAt !== undefined], [JOBS, true]);
  await store.truncate(3);
  assert.deepEqual(jobsOf(store), JOBS.slice(0, 2));
});

for (const place of ["the log", "the page file", "an import", "what was dropped"]) {
  test(`an erasure reaches a dead job's data in ${place}`, async () => {
    const disk = new MemoryDisk({ seed: 1 });
    let store = await queue(disk);
    if (place === "an import") {
      const text = await exported(store);
      await store.close();
      store = await Store.open("/imported", { disk });
      await store.import([text, '{"type":"row","table":"t","key":"k","value":"v"}\n']);
    }
    const { path } = store;
    const [dead, flaky] = jobsOf(store).map((job) => parseInt(job));
    if (place !== "the log") await store.checkpoint();
    if (place === "the page file") await store.trim("all");
    if (place === "what was dropped") await changeJobs(store, (jobs) => jobs.forget(dead, dead));
    await backup(path, "/backup", { disk });
    assert.deepEqual((await store.erase([dead, flaky])).erased, [dead, flaky]);
    assert.deepEqual(jobsOf(store).map((job) => job.split(" ")[1]), ["delayed"]);
    await store.close();
    await backup(path, "/backup", { disk });
    for (const copy of [path, "/backup"]) {
      assert.deepEqual([...filesWith(disk, copy, "secret"), ...filesWith(disk, copy, "flaky")], []);
      assert.deepEqual((await verify(copy, { disk })).problems, []);
    }
  });
}

test("an erasure of a dead job that is cut off by a power cut can be run again", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await using store = await queue(disk);
  await store.trim(2);
  await store.checkpoint();
  const { during } = await powerCuts(disk, () => store.erase([1]));
  for (const cut of during.filter((_, index) => index % 5 === 0)) {
    await inStore(cut, "/store", (store) => store.erase([1]));
    assert.deepEqual(filesWith(cut, "/store", "secret"), []);
    assert.deepEqual(await inStore(cut, "/store", jobsOf), JOBS.slice(1));
  }
});
