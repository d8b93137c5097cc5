"""Assembles the value, pipeline and compute services."""

from warmside.v1 import compute_pb2, pipeline_pb2, values_pb2
from warmside_common.metrics.reads import ReadStats
from warmside_common.rpc.router import Router
from warmside_common.services.compute import ComputeService
from warmside_common.services.pipeline import PipelineService
from warmside_common.services.single_flight import ClaimBackend
from warmside_common.services.value_backend import LocalCache, ValueBackend
from warmside_common.services.values import ValueService
from warmside_common.tasks import Tasks


def add_values(
    router: Router,
    backend: ValueBackend,
    claims: ClaimBackend,
    reads: ReadStats,
    tasks: Tasks,
    local: LocalCache | None = None,
) -> None:
    compute = ComputeService(backend, local, claims, reads, tasks)
    values = ValueService(backend, local, reads, compute.note_stored)
    router.add(values_pb2.DESCRIPTOR, values)
    router.add(pipeline_pb2.DESCRIPTOR, PipelineService(values, router.calls))
    router.add(compute_pb2.DESCRIPTOR, compute)
