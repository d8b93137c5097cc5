import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import type { Connection } from "./connection.js";
import { LockLost, OutcomeUnknown } from "./errors.js";
import { AcquireLockRequest, LockServiceService as locks, ReleaseLockRequest } from "./generated/warmside/v1/locks.js";
import { checkText, duration, secondsIn } from "./values.js";

export interface LockOptions {
  /** Seconds for which a holder that has died keeps it. */
  ttl?: number;
  /** Seconds to wait for another holder, before Conflict is thrown. */
  wait?: number;
  owner?: string;
}

export interface Lock {
  /** Larger than that of every earlier holder. Pass it to the resource that the lock protects. */
  token: bigint;
  /** Aborted once another caller could have the lock. */
  signal: AbortSignal;
}

const RENEWALS_IN_A_TTL = 3;

export async function withLock<T>(
  connection: Connection,
  name: { namespace: string; key: string },
  work: (lock: Lock) => T | Promise<T>,
  { ttl = 15, wait = 0, owner = `${hostname()}:${process.pid}` }: LockOptions,
): Promise<T> {
  const request = AcquireLockRequest.create({
    ...name,
    owner: checkText(owner),
    ttl: duration(ttl),
    requestId: randomUUID(),
  });
  const waitedOut = performance.now() + 1000 * secondsIn(duration(wait));
  let asked = 0;
  function attempt(): AcquireLockRequest {
    asked = performance.now();
    return { ...request, wait: duration(Math.max(0, waitedOut - asked) / 1000) };
  }
  const { lock, waited } = await connection
    .call(locks.acquireLock, attempt, { effect: "repeatable write", wait })
    .catch(async (error) => {
      const withdrawal = ReleaseLockRequest.create({ ...name, withdrawnId: request.requestId });
      if (error instanceof OutcomeUnknown) await connection.withdraw(locks.releaseLock, withdrawal);
      throw error;
    });
  const held = ReleaseLockRequest.create({ ...name, owner, token: lock!.token });
  const [lost, finished] = [new AbortController(), new AbortController()];
  const lose = () => lost.abort(new LockLost(`the lock ${JSON.stringify(name.key)} has been lost`));
  let lapse: NodeJS.Timeout | undefined;
  let isOver = false;

  function trustFrom(time: number): void {
    clearTimeout(lapse);
    const left = time + 1000 * ttl - performance.now();
    if (left <= 0) lose();
    else if (!isOver) lapse = setTimeout(lose, left);
  }

  async function keepRenewing(): Promise<void> {
    const seconds = ttl / RENEWALS_IN_A_TTL;
    for (let pause = seconds; !lost.signal.aborted;) {
      await sleep(1000 * pause, undefined, { signal: finished.signal });
      const sent = performance.now();
      try {
        await connection.call(locks.renewLock, { ...held, ttl: undefined }, { effect: "repeatable write", seconds });
        trustFrom(sent);
        pause = seconds;
      } catch (error) {
        if (error instanceof LockLost) throw error;
        pause = seconds / 4;
      }
    }
  }

  trustFrom(asked + 1000 * secondsIn(waited));
  keepRenewing().catch(() => finished.signal.aborted || lose());
  let result: T;
  try {
    lost.signal.throwIfAborted();
    result = await work({ token: held.token, signal: lost.signal });
  } finally {
    finished.abort();
    try {
      if (!(await connection.call(locks.releaseLock, held)).released) lose();
    } catch (error) {
      // A retry cannot tell whether the lock was held. If the retry fails too, the lock expires.
      if (error instanceof OutcomeUnknown) await connection.call(locks.releaseLock, held).catch(() => {});
    }
    isOver = true;
    clearTimeout(lapse);
  }
  lost.signal.throwIfAborted();
  return result;
}
