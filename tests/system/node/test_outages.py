"""The Node.js client, while its sidecar restarts or its connection falls silent."""

import pytest

from tests.support.waiting import background, until
from warmside.wire.limits import MIB

pytestmark = pytest.mark.node
PATIENT = "globalThis.patient = new warmside.Client({namespace: cache.namespace, timeout: 60});"


def test_calls_wait_for_a_sidecar_and_then_for_its_link(start, site, host, a, put):
    link = site.proxy(site.first.port, recording=False)
    sidecar = host(server=link.address)
    node, path = start(sidecar.address), put("film", bytes(32 * MIB))
    a.set("k", 1)
    node(
        f"{PATIENT} globalThis.film = patient.readFile(given); globalThis.size = (await film.next()).value.length", path
    )
    sidecar.child.kill()
    link.refusing = True
    node("""
        async function rest() { for await (const piece of film) size += piece.length; return size; }
        await new Promise((done) => setTimeout(done, 200));
        globalThis.calls = Promise.all(
            [patient.get('k'), patient.set('other', 2), patient.withLock('job', () => 3), rest()]
        );
        calls.catch(() => {});
    """)
    for step in (sidecar.start, link.heal):
        assert node("return patient.getOrCompute('computed', () => 4)") == 4
        assert node("return Promise.race([calls, new Promise((done) => setTimeout(done, 2500, 'waits'))])") == "waits"
        step()
    assert node("return calls") == [1, True, 3, 32 * MIB]


def test_a_connection_that_a_firewall_has_forgotten_is_replaced(start, site):
    firewall = site.proxy(site.first.port)
    node = start(firewall.address)
    node(f"{PATIENT} await patient.set('k', 1)")
    firewall.forget()
    assert node("return patient.get('k')") == 1


@pytest.mark.parametrize("call", ["withLock(given, () => 0, {ttl: 3600})", "acquireSlot(given)"])
def test_a_caller_whose_grant_comes_too_late_holds_nothing(start, site, a, namespace, call):
    def is_held():
        return a.locks.get(namespace) or a.renew_slot(namespace).granted

    slow = site.proxy(site.first.port)
    node = start(slow.address)
    node("globalThis.hasty = new warmside.Client({namespace: cache.namespace, timeout: 2}); await hasty.get('k')")
    slow.flowing["down"].clear()
    acquiring = background(node.error, f"await hasty.{call}", namespace)
    until(is_held)
    assert acquiring.result(30).startswith("OutcomeUnknown")
    slow.heal()
    until(lambda: not is_held())
