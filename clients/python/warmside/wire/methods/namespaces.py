"""Generated from protos/ by `make generate`."""

from warmside.v1 import namespaces_pb2 as pb
from warmside.wire.method import Unary

GET_NAMESPACE: Unary[pb.GetNamespaceRequest, pb.GetNamespaceResponse] = Unary(
    "/warmside.v1.NamespaceService/GetNamespace", pb.GetNamespaceRequest.SerializeToString, pb.GetNamespaceResponse.FromString
)
LIST_NAMESPACES: Unary[pb.ListNamespacesRequest, pb.ListNamespacesResponse] = Unary(
    "/warmside.v1.NamespaceService/ListNamespaces", pb.ListNamespacesRequest.SerializeToString, pb.ListNamespacesResponse.FromString
)
UPDATE_NAMESPACE: Unary[pb.UpdateNamespaceRequest, pb.UpdateNamespaceResponse] = Unary(
    "/warmside.v1.NamespaceService/UpdateNamespace", pb.UpdateNamespaceRequest.SerializeToString, pb.UpdateNamespaceResponse.FromString
)
