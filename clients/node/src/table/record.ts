import { Entry, Tier, type Computation, type Value } from "../generated/warmside/v1/entry.js";

const NAME_OFFSET = 29;
const COMPUTATION_BYTES = 16;
const DATA = 1;
/** By kind. Python's snapshots are left to the sidecar, which knows when they count as missing. */
const FIELDS = [undefined, "data", "text", "json", "jsonWithBytes"] as const;

/** A copy of one record of the shared table, whose checksum is right. */
export class TableRecord {
  readonly #bytes: Buffer;

  constructor(
    bytes: Buffer,
    readonly unit: number,
    readonly checksum: bigint,
  ) {
    this.#bytes = bytes;
  }

  /** Whether the other members may be used. */
  isKnown(entries: number): boolean {
    if (this.size < NAME_OFFSET || !FIELDS[this.kind] || this.number >= entries) return false;
    return this.#tagsEnd <= this.#detailsEnd && this.#valueStart <= this.size;
  }

  get size(): number {
    return this.#bytes.length;
  }

  get expiry(): number {
    return this.#bytes.readDoubleLE(0);
  }

  get mark(): bigint {
    return this.#bytes.readBigUInt64LE(8);
  }

  get number(): number {
    return this.#bytes.readUInt32LE(16);
  }

  get kind(): number {
    return this.#bytes[26];
  }

  get name(): string {
    return this.#bytes.toString("utf8", NAME_OFFSET, this.#nameEnd);
  }

  get tagBuckets(): number[] {
    const buckets = [];
    for (let at = this.#nameEnd; at < this.#tagsEnd; at += 4) buckets.push(this.#bytes.readUInt32LE(at));
    return buckets;
  }

  get computation(): Computation | undefined {
    const at = this.#detailsEnd;
    if (at === this.#valueStart) return undefined;
    return { seconds: this.#bytes.readDoubleLE(at), cost: this.#bytes.readDoubleLE(at + 8) };
  }

  /** A copy, which its caller owns. */
  get value(): Value {
    if (this.kind !== DATA) return { [FIELDS[this.kind]!]: this.#bytes.toString("utf8", this.#valueStart) };
    const data = Buffer.allocUnsafe(this.size - this.#valueStart);
    this.#bytes.copy(data, 0, this.#valueStart);
    return { data };
  }

  get entry(): Entry {
    const details = Entry.decode(this.#bytes.subarray(this.#tagsEnd, this.#detailsEnd));
    return { ...details, value: this.value, source: Tier.TIER_MEMORY };
  }

  get #nameEnd(): number {
    return NAME_OFFSET + this.#bytes.readUInt16LE(24);
  }

  get #tagsEnd(): number {
    return this.#nameEnd + 4 * this.#bytes[27];
  }

  get #detailsEnd(): number {
    return this.#valueStart - (this.#bytes[28] ? COMPUTATION_BYTES : 0);
  }

  get #valueStart(): number {
    return this.#bytes.readUInt32LE(20);
  }
}
