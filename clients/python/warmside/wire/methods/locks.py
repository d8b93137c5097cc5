"""Generated from protos/ by `make generate`."""

from warmside.v1 import locks_pb2 as pb
from warmside.wire.method import Unary

ACQUIRE_LOCK: Unary[pb.AcquireLockRequest, pb.AcquireLockResponse] = Unary(
    "/warmside.v1.LockService/AcquireLock", pb.AcquireLockRequest.SerializeToString, pb.AcquireLockResponse.FromString
)
RENEW_LOCK: Unary[pb.RenewLockRequest, pb.RenewLockResponse] = Unary(
    "/warmside.v1.LockService/RenewLock", pb.RenewLockRequest.SerializeToString, pb.RenewLockResponse.FromString
)
RELEASE_LOCK: Unary[pb.ReleaseLockRequest, pb.ReleaseLockResponse] = Unary(
    "/warmside.v1.LockService/ReleaseLock", pb.ReleaseLockRequest.SerializeToString, pb.ReleaseLockResponse.FromString
)
GET_LOCK: Unary[pb.GetLockRequest, pb.GetLockResponse] = Unary(
    "/warmside.v1.LockService/GetLock", pb.GetLockRequest.SerializeToString, pb.GetLockResponse.FromString
)
