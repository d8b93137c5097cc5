// One sidecar's shared table, read with positioned reads, because Node.js cannot map a file. docs/formats.md has the
// rules. No lock is shared: the reader copies a record and then checks the copy.
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import type { Clock } from "./clock.js";
import { GENERATIONS_OFFSET, HEADER_BYTES, LEASE_OFFSET, UNIT, parseLayout, type Layout } from "./layout.js";
import { TableRecord } from "./record.js";
import { Lane, Stamps } from "./stamps.js";

export const TABLE_NAME = "warmside.table";
const STAMPS_NAME = "warmside.stamps";
const PIECE_HEADER_BYTES = 16;
const MAX_PROBES = 128;
const SLOTS_IN_A_READ = 8;
const MAX_NAMESPACES = 10_000;

interface Namespace {
  generation: number;
  lane: Lane;
}

export class Table {
  readonly inode: number;
  readonly #file: number;
  readonly #layout: Layout;
  readonly #clock: Clock;
  readonly #stamps: Stamps;
  readonly #hash: (data: string | Buffer, seed: bigint) => bigint;
  readonly #namespaces = new Map<string, Namespace>();
  /** From the lease to generation 0. */
  readonly #head = Buffer.alloc(GENERATIONS_OFFSET + 8 - LEASE_OFFSET);
  readonly #words = Buffer.alloc(8 * SLOTS_IN_A_READ);
  /** Most records fit in here, so one read gets the piece's header and the record. */
  readonly #firstRead = Buffer.alloc(2048);
  #lastLease = 0;

  /** Throws if the files are missing, or must not be used. */
  constructor(folder: string, clock: Clock) {
    this.#file = openSync(join(folder, TABLE_NAME), "r");
    try {
      // Loaded here, so that a platform without this binary still has gRPC.
      this.#hash = createRequire(import.meta.url)("@node-rs/xxhash").xxh3.xxh64;
      const { ino, size } = fstatSync(this.#file);
      const header = Buffer.alloc(HEADER_BYTES);
      readSync(this.#file, header, 0, HEADER_BYTES, 0);
      [this.inode, this.#layout, this.#clock] = [ino, parseLayout(header, size), clock];
      if (this.#layout.clockId !== this.#hash(clock.identity, 0n)) throw new Error("the table is on another clock");
      this.#stamps = new Stamps(join(folder, STAMPS_NAME), this.#layout, (record) => this.#stillHolds(record));
    } catch (error) {
      closeSync(this.#file);
      throw error;
    }
  }

  /** It also reads generation 0, which saves a system call. That counts only once the same lease has been seen before. */
  hasLease(time = this.#clock.now()): boolean {
    const lease = this.#read(this.#head, this.#head.length, LEASE_OFFSET).readDoubleLE();
    if (!Object.is(lease, this.#lastLease)) {
      this.#lastLease = lease;
      return this.hasLease(time);
    }
    return time + this.#clock.lag < lease;
  }

  /** The key's record, if it may be served now. It is valid until the next call. */
  find(namespace: string, key: string): TableRecord | undefined {
    // The lease comes first, because the sidecar applies invalidations before it extends the lease.
    const time = this.#clock.now();
    if (!this.hasLease(time)) return undefined;
    const { generation, lane } = this.#namespace(namespace);
    const name = `${namespace}\0${key}`;
    const unit = this.#unitOf(name);
    const record = unit && this.#copy(unit);
    if (!record || !record.isKnown(this.#layout.entries) || record.name !== name) return undefined;
    if (time + this.#clock.lag >= record.expiry) return undefined;
    let mark = this.#head.readBigUInt64LE(GENERATIONS_OFFSET - LEASE_OFFSET) ^ this.#generation(generation);
    for (const bucket of record.tagBuckets) {
      if (bucket >= this.#layout.generations) return undefined;
      mark ^= this.#generation(bucket);
    }
    if (mark !== record.mark) return undefined;
    this.#stamps.add(lane, record, time, lane.timesNextHit ? this.#clock.now() - time : undefined);
    return record;
  }

  flush(): void {
    this.#stamps.flush();
  }

  close(): void {
    this.#stamps.close();
    closeSync(this.#file);
  }

  #namespace(name: string): Namespace {
    let known = this.#namespaces.get(name);
    if (!known) {
      if (this.#namespaces.size >= MAX_NAMESPACES) this.#namespaces.clear();
      const generation = 1 + Number(this.#hash(`${name}\0`, this.#layout.seed) % BigInt(this.#layout.generations - 1));
      this.#namespaces.set(name, (known = { generation, lane: new Lane(name) }));
    }
    return known;
  }

  /** 0 if no slot has the name. */
  #unitOf(name: string): number {
    const { seed, slots, slotsOffset } = this.#layout;
    const fingerprint = Number(BigInt.asUintN(32, this.#hash(name, seed)));
    for (let probes = 0; probes < MAX_PROBES;) {
      const first = (fingerprint + probes) % slots;
      const count = Math.min(SLOTS_IN_A_READ, slots - first);
      this.#read(this.#words, 8 * count, slotsOffset + 8 * first);
      for (let at = 0; at < 8 * count; at += 8, probes++) {
        const unit = this.#words.readUInt32LE(at);
        if (!unit || this.#words.readUInt32LE(at + 4) === fingerprint) return unit;
      }
    }
    return 0;
  }

  /** The record that starts at `unit`, if it is whole. */
  #copy(unit: number): TableRecord | undefined {
    const head = this.#firstRead;
    const got = readSync(this.#file, head, 0, head.length, unit * UNIT);
    if (got < PIECE_HEADER_BYTES) return undefined;
    const end = PIECE_HEADER_BYTES + head.readUInt32LE(0);
    const checksum = head.readBigUInt64LE(8);
    const bytes = end <= got && !head.readUInt32LE(4) ? head.subarray(PIECE_HEADER_BYTES, end) : this.#pieces(unit);
    return bytes && this.#hash(bytes, this.#layout.seed) === checksum
      ? new TableRecord(bytes, unit, checksum)
      : undefined;
  }

  #pieces(unit: number): Buffer | undefined {
    const pieces: Buffer[] = [];
    for (let end = 0; unit; unit = this.#words.readUInt32LE(4)) {
      const start = unit * UNIT + PIECE_HEADER_BYTES;
      if (unit * UNIT < end || start > this.#layout.size) return undefined; // A torn chain must not loop.
      end = start + this.#wordAt(unit * UNIT).readUInt32LE(0);
      if (end > this.#layout.size) return undefined;
      pieces.push(this.#read(Buffer.allocUnsafe(end - start), end - start, start));
    }
    return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
  }

  #stillHolds({ unit, checksum }: { unit: number; checksum: bigint }): boolean {
    return this.#wordAt(unit * UNIT + 8).readBigUInt64LE() === checksum;
  }

  #generation(number: number): bigint {
    return this.#wordAt(GENERATIONS_OFFSET + 8 * number).readBigUInt64LE();
  }

  #wordAt(position: number): Buffer {
    return this.#read(this.#words, 8, position);
  }

  #read(into: Buffer, length: number, position: number): Buffer {
    if (readSync(this.#file, into, 0, length, position) < length) throw new Error("the table has been cut short");
    return into;
  }
}
