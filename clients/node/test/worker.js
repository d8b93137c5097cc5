// An app for the history checker, like tests/faults/worker.py. Usage: worker.js ADDRESS HOST JOURNAL SEED
import { createHash, randomBytes } from "node:crypto";
import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, OutcomeUnknown, WarmsideError } from "../dist/index.js";

const [address, host, journalPath, seed] = process.argv.slice(2);
const KEY_SECONDS = 10;
const SIZES = [...Array(16).fill(40), 3000, 3000, 3000, 200_000];
const caches = ["default", "durable"].map((namespace) => new Client({ address, namespace, timeout: 6 }));
const journal = openSync(journalPath, "a");
let [draws, recentlyRead] = [0, []];

const now = () => Number(process.hrtime.bigint()) / 1e9;
const random = () => createHash("sha256").update(`${seed} ${draws++}`).digest().readUInt32LE() / 2 ** 32;
const oneOf = (choices) => choices[Math.floor(random() * choices.length)];
const unique = () => `${host}-${randomBytes(6).toString("hex")}`;

function note(kind, key, start, end, outcome, value = null) {
  const ending = end === Infinity ? "Infinity" : end; // As Python's JSON writes it.
  const row = [kind, key, start].map((each) => JSON.stringify(each));
  writeSync(journal, `[${row},${ending},${JSON.stringify([outcome, value, host]).slice(1)}\n`);
}

function payload(name, size) {
  return Buffer.concat([
    Buffer.from(`${name}|${size}|`),
    createHash("shake128", { outputLength: size }).update(name).digest(),
  ]);
}

function nameIn(data) {
  const [name, size] = data.toString("latin1", 0, 100).split("|");
  return size < data.length && data.equals(payload(name, Number(size))) ? name : "garbage";
}

function place() {
  const cache = oneOf(caches);
  const tag = `${Math.floor(now() / KEY_SECONDS) - (random() < 0.3)}${oneOf("ab")}`;
  return { cache, tag, key: `${cache.namespace}/${tag}/${oneOf([0, 1])}` };
}

async function attempt(kind, key, value, write) {
  const start = now();
  note(kind, key, start, Infinity, "unknown", value);
  try {
    await write();
    note(kind, key, start, now(), "ok", value);
  } catch (error) {
    if (!(error instanceof WarmsideError)) throw error;
    note(kind, key, start, now(), error instanceof OutcomeUnknown ? "unknown" : "refused", value);
  }
}

async function read({ cache, key }) {
  const start = now();
  const value = await cache.get(key);
  note("get", key, start, now(), "ok", value && nameIn(value));
  return value;
}

async function readMany() {
  const where = place();
  for (let times = 0; times < 12 && (await read(where)); times++);
  recentlyRead = [...recentlyRead.slice(-15), where];
}

/** It does not wait for a key that is stuck in a call, so that hits go on meanwhile. */
function readAgain() {
  for (const where of recentlyRead.filter(({ isStuck }) => !isStuck)) {
    where.isStuck = true;
    read(where).then((value) => (where.isStuck = !value), ignoreRefusal);
  }
}

function set() {
  const [{ cache, key, tag }, name] = [place(), unique()];
  return attempt("set", key, name, () => cache.set(key, payload(name, oneOf(SIZES)), { ttl: 7200, tags: [tag] }));
}

/** So many sets at once that they share a message of the pipeline. */
const crowd = () => Promise.all(Array.from({ length: 10 }, set));

function remove() {
  const { cache, key } = place();
  return attempt("delete", key, null, () => cache.delete(key));
}

function invalidate() {
  const { cache, tag } = place();
  return attempt("invalidate", `${cache.namespace}/${tag}`, null, () => cache.invalidate(tag));
}

async function fill() {
  const [{ cache, key, tag }, start] = [place(), now()];
  let name;
  async function compute() {
    note("fill", key, start, now(), "ok", (name = unique()));
    await sleep(50 * random());
    return payload(name, 40);
  }
  const value = await cache.getOrCompute(key, compute, { ttl: 7200, tags: [tag] }).catch((cause) => {
    throw new Error("getOrCompute failed its caller", { cause });
  });
  if (!name) note("get", key, start, now(), "ok", nameIn(value));
}

function hold() {
  const key = `lock ${oneOf([0, 1])}`;
  async function work({ token, signal }) {
    for (let start = now(), steps = oneOf([2, 2, 2, 30]); steps; steps--) {
      const sureAt = now();
      await sleep(1); // The timer that aborts the signal gets its turn first.
      signal.throwIfAborted();
      if (sureAt > start) note("hold", key, start, sureAt, "ok", Number(token));
      await sleep(50);
    }
  }
  return caches[0].withLock(key, work, { ttl: 1, wait: 0.5 });
}

function ignoreRefusal(error) {
  if (!(error instanceof WarmsideError)) throw error;
}

async function repeat(steps, pause) {
  for (;;) {
    await oneOf(steps)()?.catch(ignoreRefusal);
    await sleep(2 * pause * random());
  }
}

process.removeAllListeners("warning");
const writes = [...Array(12).fill(set), remove, remove, ...Array(4).fill(fill), invalidate, crowd];
await Promise.all([repeat([readMany], 10), repeat([readAgain], 20), repeat(writes, 60), repeat([hold], 100)]);
