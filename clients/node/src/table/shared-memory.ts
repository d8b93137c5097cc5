// Hits without a call. Any problem here is treated as a miss.
import { statSync } from "node:fs";
import { join } from "node:path";
import { performance } from "node:perf_hooks";
import { setImmediate } from "node:timers/promises";
import { systemClock } from "./clock.js";
import type { TableRecord } from "./record.js";
import { TABLE_NAME, Table } from "./table.js";

const POLL_MS = 50;
const HITS_IN_A_TURN = 512;
const BYTES_THAT_COST_A_HIT = 8192;

const byFolder = new Map<string, SharedMemory>();
process.on("exit", () => byFolder.forEach((memory) => memory.flush()));

/** Follows the table in a run folder through the sidecar's restarts. All clients of a folder share its two files. */
export class SharedMemory {
  /** While it is set, await it before `find`. Otherwise a loop of hits would starve timers and sockets. */
  pause?: Promise<void>;
  readonly #folder: string;
  #table?: Table;
  #nextCheck = 0;
  #hitsLeft = HITS_IN_A_TURN;

  static of(folder: string): SharedMemory {
    if (!byFolder.has(folder)) byFolder.set(folder, new SharedMemory(folder));
    return byFolder.get(folder)!;
  }

  private constructor(folder: string) {
    this.#folder = folder;
  }

  /** The record is valid until the next call. */
  find(namespace: string, key: string): TableRecord | undefined {
    try {
      const record = this.#table?.find(namespace, key) ?? this.#newTable()?.find(namespace, key);
      if (record) this.#count(record);
      return record;
    } catch {
      this.#drop();
      return undefined;
    }
  }

  /** Shows the sidecar the latest hits now, and not with the next batch. */
  flush(): void {
    this.#table?.flush();
  }

  /** A later `find` opens the files again. */
  close(): void {
    this.#drop();
    this.#nextCheck = 0;
  }

  #newTable(): Table | undefined {
    if (performance.now() < this.#nextCheck || this.#table?.hasLease()) return undefined;
    this.#nextCheck = performance.now() + POLL_MS;
    if (this.#table?.inode === statSync(join(this.#folder, TABLE_NAME)).ino) return undefined;
    this.#drop();
    return (this.#table = new Table(this.#folder, systemClock()));
  }

  #drop(): void {
    const table = this.#table;
    this.#table = undefined;
    table?.close();
  }

  #count({ size }: TableRecord): void {
    this.#hitsLeft -= 1 + size / BYTES_THAT_COST_A_HIT;
    if (this.#hitsLeft > 0) return;
    this.pause ??= setImmediate().then(() => {
      [this.pause, this.#hitsLeft] = [undefined, HITS_IN_A_TURN];
    });
  }
}
