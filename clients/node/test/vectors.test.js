// The vectors that the Python and Go clients read too, and the clock.
import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { keys } from "../dist/index.js";
import { LAG_SECONDS, bootTime } from "../dist/table/clock.js";
import { Table } from "../dist/table/table.js";

const read = (name) => readFileSync(new URL(`../../vectors/${name}`, import.meta.url), "utf8");
const FUNCTIONS = { of: keys.of, for_prompt: keys.forPrompt, for_test_name: keys.forTestName, for_call: keys.forCall };

for (const line of read("keys.jsonl").trim().split("\n")) {
  // JSON.parse would round a large integer.
  const marked = line.replace(/: (\d{17,})\b/g, ': {"bigint": "$1"}');
  const vector = JSON.parse(marked, (_, part) => (part?.bigint ? BigInt(part.bigint) : part));
  test(vector.hashed, () => assert.equal(FUNCTIONS[vector.function](...vector.arguments), vector.key));
}

const vectors = JSON.parse(read("tables.json"));
const lanes = Number(Buffer.from(vectors.table, "hex").readBigUInt64LE(56));

function writeFiles(folder, vector) {
  for (const name of ["table", "stamps"]) {
    const content = Buffer.from(vectors[name], "hex");
    for (const [offset, change] of vector[name]) content.write(change, offset, "hex");
    writeFileSync(join(folder, `warmside.${name}`), content.subarray(0, vector[`${name}_size`]));
  }
}

function open(folder, { now }) {
  const identity = Buffer.from(vectors.clock.boot_id + vectors.clock.timens_offsets);
  try {
    return new Table(folder, { identity, now: () => now, lag: 0 });
  } catch {
    return undefined;
  }
}

/** The stamps and the lanes that have any hits. */
function hitsIn(folder) {
  const file = readFileSync(join(folder, "warmside.stamps"));
  const doubles = (start, count) => Array.from({ length: count }, (_, at) => file.readDoubleLE(start + 8 * at));
  const hits = { stamps: {}, lanes: {} };
  for (let start = 128; start <= 128 * lanes; start += 128) {
    const name = file.toString("latin1", start, start + 64).replaceAll("\0", "");
    if (doubles(start + 64, 1)[0]) hits.lanes[name] = doubles(start + 64, 4);
  }
  for (let number = 0, start = 128 * (1 + lanes); start + 16 <= file.length; number++, start += 16) {
    if (doubles(start, 2).some(Boolean)) hits.stamps[number] = doubles(start, 2);
  }
  return hits;
}

for (const vector of vectors.cases) {
  test(vector.name, (context) => {
    const { namespace, key, now, hit } = vector;
    const folder = mkdtempSync(join(tmpdir(), "warmside-"));
    context.after(() => rmSync(folder, { recursive: true }));
    writeFiles(folder, vector);
    const table = open(folder, vector);
    const record = table?.find(namespace, key);
    assert.equal(record ? "hit" : table ? "miss" : "unusable", vector.expect);
    table?.close();
    if (!hit) return assert.deepEqual(hitsIn(folder), { stamps: {}, lanes: {} });
    const { value, version, tags } = record.entry;
    const hex = Buffer.from(Object.values(value)[0]).toString("hex");
    assert.deepEqual([record.kind, hex, Number(version), tags], [hit.kind, hit.value, hit.version, hit.tags]);
    assert.deepEqual(hitsIn(folder), {
      stamps: { [hit.number]: [now, 1] },
      lanes: vector.uncounted ? {} : { [namespace]: [1, Number("cost" in hit), hit.seconds ?? 0, hit.cost ?? 0] },
    });
  });
}

test("the clock keeps within its lag, through suspends and steps of the wall clock", () => {
  const time = { monotonic: 5.5, wall: 1.8e12, boot: 90_007.3 };
  const now = bootTime({
    monotonic: () => time.monotonic,
    wall: () => Math.floor(time.wall),
    uptime: () => 10 * Math.floor(time.boot / 10),
  });
  for (let step = 1; step < 5000; step++) {
    const suspend = step % 7 ? 0 : [0.9, 2, 3.9, 60_000][step % 4];
    time.monotonic += 0.37;
    time.boot += 0.37 + suspend;
    time.wall += 0.37 + suspend + (step % 101 ? 0 : -3.6e6);
    const behind = time.boot / 1000 - now();
    assert.ok(behind > -1e-9 && behind <= LAG_SECONDS, `${behind} s behind at step ${step}`);
  }
});
