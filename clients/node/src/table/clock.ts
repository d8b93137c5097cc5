// The sidecar's clock is CLOCK_BOOTTIME, which Node.js does not offer. Only /proc/uptime shows it, in hundredths.
import { existsSync, readFileSync, statfsSync } from "node:fs";
import { performance } from "node:perf_hooks";

export interface Clock {
  /** Equal for two processes only if their times can be compared. */
  identity: Buffer;
  /** In seconds. */
  now(): number;
  /** `now` is behind by at most this many seconds. */
  lag: number;
}

/** Each gives milliseconds. `monotonic` stands still during a suspend, and the other two do not. */
export interface Sources {
  monotonic(): number;
  wall(): number;
  uptime(): number;
}

const UPTIME = "/proc/uptime";
const UPTIME_STEP_MS = 10;
const MAX_UNNOTICED_MS = 3;
export const LAG_SECONDS = (UPTIME_STEP_MS + 2 * MAX_UNNOTICED_MS) / 1000;
const RECHECK_MS = 1000;
const PROC_SUPER_MAGIC = 0x9fa0;

/** Follows the monotonic clock, and reads the uptime again when a jump of the wall clock suggests a suspend. */
export function bootTime({ monotonic, wall, uptime }: Sources): () => number {
  let [bootOffset, wallOffset, nextCheck] = [0, 0, -Infinity];
  return () => {
    const time = monotonic();
    const offset = wall() - time;
    if (time >= nextCheck || Math.abs(offset - wallOffset) > MAX_UNNOTICED_MS) {
      bootOffset = uptime() - time;
      if (bootOffset < 0 && bootOffset >= -UPTIME_STEP_MS) bootOffset = 0; // Exact, if it has never slept.
      [wallOffset, nextCheck] = [offset, time + RECHECK_MS];
    }
    return (time + bootOffset) / 1000;
  };
}

// Bound at load, so that a test's fake timers cannot stop a lease from running out.
const sinceStart = performance.now.bind(performance);
const origin = Number(process.hrtime.bigint()) / 1e6 - sinceStart();
const REAL: Sources = {
  monotonic: () => origin + sinceStart(),
  wall: Date.now,
  uptime: () => 1000 * parseFloat(readFileSync(UPTIME, "latin1")),
};

/** Throws off Linux, and where LXC replaces the uptime with a container's own. */
export function systemClock(): Clock {
  if (statfsSync(UPTIME).type !== PROC_SUPER_MAGIC) throw new Error(`${UPTIME} is not the kernel's`);
  const offsets = "/proc/self/timens_offsets";
  const files = ["/proc/sys/kernel/random/boot_id", ...(existsSync(offsets) ? [offsets] : [])];
  return { identity: Buffer.concat(files.map((file) => readFileSync(file))), now: bootTime(REAL), lag: LAG_SECONDS };
}
