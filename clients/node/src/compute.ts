import type { Connection } from "./connection.js";
import { CoolingDown, LimitReached, Overloaded, Unavailable } from "./errors.js";
import {
  ClaimRequest,
  type ClaimResponse,
  ComputeServiceService,
  ReleaseCause,
  ReleaseRequest,
  VerdictKind,
} from "./generated/warmside/v1/compute.js";
import { SetRequest, ValueServiceService } from "./generated/warmside/v1/values.js";
import { decode, encode, expiryAndTags } from "./values.js";

export interface ComputeOptions {
  /** Seconds. Default: the namespace's. */
  ttl?: number;
  tags?: string[];
  /** What one computation costs, in any unit. Each hit counts it as saved. */
  cost?: number;
}

/** A sidecar sends a message every second while its caller waits. */
const SILENCE_SECONDS = 3;
const RELEASE_SECONDS = 0.2;

export async function getOrCompute<T>(
  connection: Connection,
  { namespace, key }: { namespace: string; key: string },
  compute: () => T | Promise<T>,
  options: ComputeOptions,
): Promise<T> {
  const write = { namespace, key, ...expiryAndTags(options) };
  const request = ClaimRequest.create({ namespace, keys: [key], tags: write.tags });
  const claim = connection.stream(ComputeServiceService.claim, request, { silence: SILENCE_SECONDS, hasty: true });
  try {
    const { token, verdict } = (await firstVerdict(claim)) ?? {};
    if (verdict?.kind === VerdictKind.VERDICT_KIND_HIT) return decode(verdict.entry?.value) as T;
    if (verdict?.kind === VerdictKind.VERDICT_KIND_COOLING_DOWN) {
      throw new CoolingDown(`${JSON.stringify(key)} is not computed again yet: ${verdict.reason}`);
    }
    const started = performance.now();
    const result = await compute();
    if (!token || verdict?.unclaimed) return result;
    try {
      const computation = { seconds: (performance.now() - started) / 1000, cost: options.cost };
      const set = SetRequest.create({ ...write, value: encode(result), ifClaimed: token, computation });
      await connection.call(ValueServiceService.set, set, { effect: "repeatable write", hasty: true });
    } catch (error) {
      // The result is paid for, so its caller still gets it.
      process.emitWarning(`the result for ${JSON.stringify(key)} was not stored: ${error}`, "NotStoredWarning");
      if (!(error instanceof Unavailable || error instanceof Overloaded)) {
        // The waiters then compute at once. If this fails, the end of the stream lets one of them try first.
        const cause = ReleaseCause.RELEASE_CAUSE_UNSTORABLE;
        const release = ReleaseRequest.create({ namespace, keys: [key], token, cause });
        await connection.call(ComputeServiceService.release, release, { seconds: RELEASE_SECONDS }).catch(() => {});
      }
    }
    return result;
  } finally {
    await claim.return(undefined); // Without a result, this hands the key to one of the waiters.
  }
}

/** Returns nothing if the cache is down. The stream stays open, because it holds the claim. */
async function firstVerdict(claim: AsyncGenerator<ClaimResponse>) {
  try {
    for (let next = await claim.next(); !next.done; next = await claim.next()) {
      if (next.value.verdicts.length) return { token: next.value.token, verdict: next.value.verdicts[0] };
    }
  } catch (error) {
    if (!(error instanceof Unavailable || error instanceof LimitReached)) throw error;
  }
}
