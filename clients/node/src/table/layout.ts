// The header of the shared table, and the offsets that follow from it. docs/formats.md describes them.

export const UNIT = 64;
export const HEADER_BYTES = 72;
export const LEASE_OFFSET = 128;
export const GENERATIONS_OFFSET = 192;
const MAGIC = "WARMSIDE";
const VERSION = 1n;

export interface Layout {
  seed: bigint;
  clockId: bigint;
  generations: number;
  slots: number;
  entries: number;
  lanes: number;
  slotsOffset: number;
  size: number;
}

export function parseLayout(header: Buffer, fileSize: number): Layout {
  const field = (number: number) => header.readBigUInt64LE(8 * number);
  const [generations, slots, entries, lanes, units] = [4, 5, 6, 7, 8].map((number) => Number(field(number)));
  const slotsOffset = GENERATIONS_OFFSET + 8 * generations;
  const size = UNIT * (Math.ceil((slotsOffset + 8 * slots) / UNIT) + units);
  const isKnown = header.toString("latin1", 0, 8) === MAGIC && field(1) === VERSION;
  if (!isKnown || generations < 2 || !Number.isInteger(Math.log2(slots)) || size !== fileSize) {
    throw new Error("not a shared table of a known layout");
  }
  return { seed: field(2), clockId: field(3), generations, slots, entries, lanes, slotsOffset, size };
}
