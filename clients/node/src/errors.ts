import { status, type ServiceError } from "@grpc/grpc-js";
import type { Failure } from "./generated/warmside/v1/link.js";

/** The names are those of the Python client's errors. Only OutcomeUnknown leaves open whether a write happened. */
export class WarmsideError extends Error {
  override name = this.constructor.name;
}
export class Unavailable extends WarmsideError {
  /** The sidecar is starting or restarting, and has not begun the call. */
  isStarting = false;
}
export class OutcomeUnknown extends Unavailable {}
export class PathUnavailable extends Unavailable {}
export class InvalidArgument extends WarmsideError {}
export class NotFound extends WarmsideError {}
export class Conflict extends WarmsideError {}
export class LockLost extends Conflict {}
export class Blocked extends Conflict {}
export class Released extends Conflict {}
export class RequestMismatch extends WarmsideError {}
export class Damaged extends WarmsideError {}
export class LimitReached extends WarmsideError {}
export class Overloaded extends LimitReached {}
export class CoolingDown extends LimitReached {}
export class PermissionDenied extends WarmsideError {}

const BY_STATUS: Partial<Record<status, typeof WarmsideError>> = {
  [status.UNAVAILABLE]: Unavailable,
  [status.DEADLINE_EXCEEDED]: Unavailable,
  [status.CANCELLED]: Unavailable,
  [status.INVALID_ARGUMENT]: InvalidArgument,
  [status.NOT_FOUND]: NotFound,
  [status.ABORTED]: Conflict,
  [status.FAILED_PRECONDITION]: RequestMismatch,
  [status.DATA_LOSS]: Damaged,
  [status.RESOURCE_EXHAUSTED]: LimitReached,
  [status.PERMISSION_DENIED]: PermissionDenied,
  [status.UNAUTHENTICATED]: PermissionDenied,
};

/** The errors that share a status with their base. */
const BY_KIND = new Map([
  ["lock-lost", LockLost],
  ["blocked", Blocked],
  ["released", Released],
  ["overloaded", Overloaded],
  ["path-unavailable", PathUnavailable],
]);

export function translate(error: ServiceError, writing: boolean): WarmsideError {
  const trailer = (name: string) => String(error.metadata?.get(name)[0] ?? "");
  const maybeApplied = writing && trailer("warmside-outcome") !== "not-applied";
  const message = error.details ?? error.message;
  return fromFailure({ code: error.code, kind: trailer("warmside-error"), message, maybeApplied }, { cause: error });
}

export function fromFailure({ code, kind, message, maybeApplied }: Failure, options?: ErrorOptions): WarmsideError {
  const type = BY_KIND.get(kind) ?? BY_STATUS[code as status] ?? WarmsideError;
  const error = new (maybeApplied && [Unavailable, WarmsideError].includes(type) ? OutcomeUnknown : type)(
    message,
    options,
  );
  if (error instanceof Unavailable) error.isStarting = kind === "starting";
  return error;
}
