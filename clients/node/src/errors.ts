import { status, type ServiceError } from "@grpc/grpc-js";

/** The names are those of the Python client's errors. Only OutcomeUnknown leaves open whether a write happened. */
export class WarmsideError extends Error {
  override name = this.constructor.name;
}
export class Unavailable extends WarmsideError {}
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
const BY_TRAILER = {
  "lock-lost": LockLost,
  blocked: Blocked,
  released: Released,
  overloaded: Overloaded,
  "path-unavailable": PathUnavailable,
};

export function translate(error: ServiceError, writing: boolean): WarmsideError {
  const has = (trailer: string, value: string) => error.metadata?.get(trailer).includes(value);
  const named = Object.entries(BY_TRAILER).find(([name]) => has("warmside-error", name))?.[1];
  const kind = named ?? BY_STATUS[error.code] ?? WarmsideError;
  const inDoubt = writing && !has("warmside-outcome", "not-applied") && [Unavailable, WarmsideError].includes(kind);
  return new (inDoubt ? OutcomeUnknown : kind)(error.details ?? error.message, { cause: error });
}
