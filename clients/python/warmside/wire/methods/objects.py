"""Generated from protos/ by `make generate`."""

from warmside.v1 import objects_pb2 as pb
from warmside.wire.method import Duplex, Unary

PUT_OBJECT: Duplex[pb.PutObjectRequest, pb.PutObjectResponse] = Duplex(
    "/warmside.v1.ObjectService/PutObject", pb.PutObjectRequest.SerializeToString, pb.PutObjectResponse.FromString
)
GET_OBJECT: Unary[pb.GetObjectRequest, pb.GetObjectResponse] = Unary(
    "/warmside.v1.ObjectService/GetObject", pb.GetObjectRequest.SerializeToString, pb.GetObjectResponse.FromString
)
DELETE_OBJECT: Unary[pb.DeleteObjectRequest, pb.DeleteObjectResponse] = Unary(
    "/warmside.v1.ObjectService/DeleteObject", pb.DeleteObjectRequest.SerializeToString, pb.DeleteObjectResponse.FromString
)
ROTATE_URL_KEY: Unary[pb.RotateUrlKeyRequest, pb.RotateUrlKeyResponse] = Unary(
    "/warmside.v1.ObjectService/RotateUrlKey", pb.RotateUrlKeyRequest.SerializeToString, pb.RotateUrlKeyResponse.FromString
)
