import { status, type ServiceError } from "@grpc/grpc-js";

/** The names are those of the Python client's errors. Only OutcomeUnknown leaves open whether a write happened. */
export class WarmsideError extends Error {
  override name = this.constructor.name;
}
export class Unavailable extends WarmsideError {}
export class OutcomeUnknown extends Unavailable {}
export class InvalidArgument extends WarmsideError {}
export class NotFound extends WarmsideError {}
export class Conflict extends WarmsideError {}
export class LockLost extends Conflict {}
export class LimitReached extends WarmsideError {}
export class PermissionDenied extends WarmsideError {}

const BY_STATUS: Partial<Record<status, typeof WarmsideError>> = {
  [status.UNAVAILABLE]: Unavailable,
  [status.DEADLINE_EXCEEDED]: Unavailable,
  [status.CANCELLED]: Unavailable,
  [status.INVALID_ARGUMENT]: InvalidArgument,
  [status.NOT_FOUND]: NotFound,
  [status.ABORTED]: Conflict,
  [status.RESOURCE_EXHAUSTED]: LimitReached,
  [status.PERMISSION_DENIED]: PermissionDenied,
  [status.UNAUTHENTICATED]: PermissionDenied,
};

export function translate(error: ServiceError, writing: boolean): WarmsideError {
  const has = (trailer: string, value: string) => error.metadata?.get(trailer).includes(value);
  const kind = has("warmside-error", "lock-lost") ? LockLost : (BY_STATUS[error.code] ?? WarmsideError);
  const inDoubt = writing && !has("warmside-outcome", "not-applied") && [Unavailable, WarmsideError].includes(kind);
  return new (inDoubt ? OutcomeUnknown : kind)(error.details ?? error.message, { cause: error });
}
