// Records hits for the sidecar's eviction and statistics. Each write is a system call, so they go out in batches.
import { closeSync, fstatSync, openSync, readSync, writeSync } from "node:fs";
import { performance } from "node:perf_hooks";
import type { Layout } from "./layout.js";
import type { TableRecord } from "./record.js";

const LINE_BYTES = 128;
const NAME_BYTES = 64;
const STAMP_BYTES = 16;
const TIMED_EVERY = 61;
const BATCH_MS = 50;
const LANE_RETRY_MS = 1000;
const [HITS, COMPUTATIONS, SECONDS, COST, TIMED_HITS, HIT_SECONDS] = [0, 1, 2, 3, 4, 5];

/** A namespace's place in the file, and what is yet to be added to its totals. */
export class Lane {
  readonly unwritten = new Float64Array(6);
  readonly name = Buffer.alloc(NAME_BYTES);
  /** 0 while it has none. Its hits are then not counted. */
  position = 0;
  hits = 0;

  constructor(namespace: string) {
    this.name.write(namespace);
  }

  get timesNextHit(): boolean {
    return (this.hits + 1) % TIMED_EVERY === 0;
  }
}

interface Stamp {
  unit: number;
  checksum: bigint;
  time: number;
  count: number;
}

export class Stamps {
  readonly #file: number;
  readonly #firstStamp: number;
  readonly #stillHolds: (stamp: Stamp) => boolean;
  readonly #line = Buffer.alloc(LINE_BYTES);
  readonly #stamps = new Map<number, Stamp>();
  readonly #lanes = new Set<Lane>();
  #timer?: NodeJS.Timeout;
  #nextClaim = 0;

  /** `stillHolds` tells whether a record is still in the table, because its entry number passes to another. */
  constructor(path: string, { seed, lanes, entries }: Layout, stillHolds: (stamp: Stamp) => boolean) {
    [this.#file, this.#firstStamp, this.#stillHolds] = [openSync(path, "r+"), LINE_BYTES * (1 + lanes), stillHolds];
    const isWhole = fstatSync(this.#file).size >= this.#firstStamp + STAMP_BYTES * entries;
    if (!isWhole || this.#read(0, 8).readDoubleLE() !== Number(seed)) {
      closeSync(this.#file);
      throw new Error("the stamps belong to another table");
    }
  }

  /** `seconds` is how long the hit took, if it was timed. */
  add(lane: Lane, { number, unit, checksum, computation }: TableRecord, time: number, seconds?: number): void {
    const stamp = this.#stamps.get(number);
    if (stamp?.checksum === checksum) {
      stamp.time = time;
      stamp.count++;
    } else {
      this.#stamps.set(number, { unit, checksum, time, count: 1 });
    }
    const totals = lane.unwritten;
    lane.hits++;
    if (!totals[HITS]++) this.#lanes.add(lane);
    if (computation) {
      totals[COMPUTATIONS]++;
      totals[SECONDS] += computation.seconds;
      totals[COST] += computation.cost;
    }
    if (seconds !== undefined) {
      totals[TIMED_HITS]++;
      totals[HIT_SECONDS] += Math.max(0, seconds);
    }
    this.#timer ??= setTimeout(() => this.flush(), BATCH_MS).unref();
  }

  flush(): void {
    if (!this.#timer) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    try {
      for (const [number, stamp] of this.#stamps) if (this.#stillHolds(stamp)) this.#writeStamp(number, stamp);
      for (const lane of this.#lanes) this.#writeLane(lane);
    } catch {
      // A lost stamp only makes eviction and statistics less exact.
    }
    for (const lane of this.#lanes) lane.unwritten.fill(0);
    this.#stamps.clear();
    this.#lanes.clear();
  }

  close(): void {
    this.flush();
    closeSync(this.#file);
  }

  /** Node.js cannot lock a lane, so it shares one from the back. 0 if all have other names. */
  #claim(name: Buffer): number {
    if (performance.now() < this.#nextClaim) return 0;
    for (let position = this.#firstStamp - LINE_BYTES; position; position -= LINE_BYTES) {
      if (!this.#read(position, NAME_BYTES)[0]) writeSync(this.#file, name, 0, NAME_BYTES, position);
      if (this.#isNamed(position, name)) return position;
    }
    this.#nextClaim = performance.now() + LANE_RETRY_MS;
    return 0;
  }

  #isNamed(position: number, name: Buffer): boolean {
    return this.#read(position, NAME_BYTES).equals(name);
  }

  #writeStamp(number: number, { time, count }: Stamp): void {
    const position = this.#firstStamp + STAMP_BYTES * number;
    const stamp = this.#read(position, STAMP_BYTES);
    stamp.writeDoubleLE(Math.max(time, stamp.readDoubleLE(0)), 0);
    stamp.writeDoubleLE(stamp.readDoubleLE(8) + count, 8);
    writeSync(this.#file, stamp, 0, STAMP_BYTES, position);
  }

  #writeLane(lane: Lane): void {
    // The sidecar may have freed the lane, or another process may have named it at the same moment.
    if (!lane.position || !this.#isNamed(lane.position, lane.name)) lane.position = this.#claim(lane.name);
    const { position } = lane;
    if (!position) return;
    const totals = this.#read(position + NAME_BYTES, lane.unwritten.byteLength);
    lane.unwritten.forEach((gain, at) => totals.writeDoubleLE(totals.readDoubleLE(8 * at) + gain, 8 * at));
    writeSync(this.#file, totals, 0, totals.length, position + NAME_BYTES);
  }

  #read(position: number, length: number): Buffer {
    return this.#line.subarray(0, readSync(this.#file, this.#line, 0, length, position));
  }
}
