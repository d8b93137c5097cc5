"""The Node.js client, beside the Python one. `make test-node` builds it first."""

import random
import re
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import trustme

from tests.support.command import ROOT, output, run
from tests.support.fleet import freeze, thaw
from tests.support.node import FOLDER
from tests.support.waiting import background, until
from tests.support.work import Work, never, waiters
from warmside import Conflict, errors, keys
from warmside.wire import status

pytestmark = pytest.mark.node


@pytest.mark.parametrize("through", ["a", "first"])
def test_values_are_shared_with_python(start, site, through, b):
    node = start(getattr(site, through).address)
    values = [
        b"",
        b"\0\xff",
        "",
        "노을 🌇",
        None,
        0,
        False,
        [1.5, {"$bytes": "x", "__proto__": 1}],
        {"$a": [b"\1"], "b": {}},
    ]
    for value in values:
        b.set("from python", value)
        assert node("return cache.set('from node', await cache.get('from python'), {ttl: 1.5e3, tags: ['t']})")
        ours, theirs = b.get_entry("from python"), b.get_entry("from node")
        assert (theirs.value, theirs.sha256, theirs.ttl) == (value, ours.sha256, 1500)
    assert node("return (await cache.getEntry('from node')).source") in ("memory", "redis")
    assert node("return cache.set('from node', 1, {ifAbsent: true})") is False
    assert node("return cache.set('from python', 2, {ifVersion: BigInt(given)})", str(ours.version)) is True
    assert b.get("from python") == 2
    node("await cache.invalidate('t')")
    assert node("return [await cache.delete('from python'), await cache.delete('from node')]") == [True, False]
    assert (node("return cache.get('from python')"), b.get_many(["from python", "from node"])) == ("undefined", {})


def test_the_largest_value_also_after_a_close(node, b):
    node("await cache.set('k', Buffer.alloc(16 << 20, 7))")
    assert b.get("k") == b"\7" * (16 << 20)
    assert node("cache.close(); return (await cache.get('k')).length") == 16 << 20


def test_what_json_would_change_is_refused(node, b):
    for value in ("NaN", "undefined", "[undefined]", "{when: new Date()}", "new Map()", "1n", r"'\ud800'"):
        assert node.error(f"await cache.set('k', {value})").startswith("InvalidArgument: ")
    for call in ("get('')", r"get('\ud800')", "get(7)", "set('k', 1, {ttl: -1})", "readFile('f', {offset: -1}).next()"):
        assert node.error(f"await cache.{call}").startswith("InvalidArgument: ")
    for call in ("acquireSlot()", "releaseSlot()", "set('k', 1, 60)", "getOrCompute('k', () => 1, {ttl: 0})"):
        assert node.error(f"await cache.{call}").startswith("InvalidArgument: ")
    assert node.error("const ring = []; ring.push(ring); await cache.set('k', ring)").startswith("InvalidArgument: ")
    for options in ("tags: 'x'", "fence: 0n", "ifVersion: -1n", "ifVersion: 1"):
        assert node.error(f"await cache.set('k', 1, {{{options}}})").startswith("InvalidArgument: ")
    assert not list(b.iter_keys())


def test_keys_agree_with_python(node):
    chance, letters = random.Random(7), "aZ |\\\n\x1c\x85\ufeff\u3000İΣß한e\u0301🌇\uffee19"
    texts = ["".join(chance.choices(letters, k=chance.randrange(6))) for _ in range(500)]
    assert node("return given.map((text) => warmside.keys.forPrompt(text))", texts) == list(map(keys.for_prompt, texts))
    data = {text: [chance.random() * 10.0 ** chance.randrange(-9, 15), text] for text in texts}
    assert node("return warmside.keys.of(given)", data) == keys.of(data)
    parts = [*"aZbY_ <>=!-+±.,)]/$1٣²ⅠİΣ≥한\x1c🌇𝐀", "e\u0301", "inf", "should ", " > ", "test", "to", "adds ", "<T>"]  # noqa: RUF001
    names = ["".join(chance.choices(parts, k=chance.randrange(9))) for _ in range(5000)]
    for drop in (False, True):
        code = "return given[0].map((name) => warmside.keys.normalizeTestName(name, {dropDigits: given[1]}))"
        assert node(code, [names, drop]) == [keys.normalize_test_name(name, drop_digits=drop) for name in names]
    assert node("return warmside.keys.forCall('f', {$a: [Buffer.of(1), -Infinity, 2n, {$b: 2n ** 53n}]})") == (
        keys.for_call("f", {"$a": [b"\1", float("-inf"), 2, {"$b": 2**53}]})
    )


def test_one_computation_serves_both_languages(node, b):
    node("""
        globalThis.runs = 0;
        const begun = new Promise((begin) => {
          const compute = () => new Promise((finish) => { runs++; globalThis.finish = finish; begin(); });
          globalThis.all = Promise.all(Array.from({length: 20}, () => cache.getOrCompute('k', compute, {cost: 2})));
        });
        await begun;""")
    waiter = background(b.get_or_compute, "k", never)
    assert node("finish({answer: 42}); return [await all, runs]") == [[{"answer": 42}] * 20, 1]
    assert (waiter.result(30), b.get_entry("k").cost) == ({"answer": 42}, 2)
    b.get_or_compute("other", lambda: "python's")
    assert node("return cache.getOrCompute('other', () => 'unused')") == "python's"


def test_a_computation_that_fails_or_dies_is_handed_on(node, b):
    assert node.error("await cache.getOrCompute('k', () => { throw new RangeError('no') })") == "RangeError: no"
    assert b.get_or_compute("k", lambda: 1) == 1
    node("await new Promise((begin) => cache.getOrCompute('other', () => new Promise(() => begin())))")
    waiter = background(b.get_or_compute, "other", lambda: 2)
    node.process.kill()
    assert waiter.result(30) == 2


def test_all_waiters_go_on_after_a_result_that_cannot_be_stored(node, a, b):
    node("""await new Promise((begin) => cache.getOrCompute('k', () => new Promise((finish) => {
        globalThis.finish = finish; begin(); })))""")
    work = Work("own")
    with waiters() as waiting:
        calls = [background(cache.get_or_compute, "k", work) for cache in (a, b)]
        until(lambda: len(waiting) == 2)
    node("finish(Symbol())")
    until(lambda: work.runs == 2)
    work.finish()
    assert [call.result(30) for call in calls] == ["own", "own"]


def test_with_no_sidecar(start, tmp_path):
    node = start(tmp_path)
    error = node.error("await new warmside.Client({timeout: 0.5}).set('k', 1)")
    assert error == f"Unavailable: Warmside at {tmp_path} cannot be reached"
    assert node("return cache.getOrCompute('k', () => 'computed')") == "computed"


@pytest.fixture
def failing(start):
    """A client, and the list of errors with which its server answers one call after another."""
    answers = []

    def fail(request, context):
        error = status.to_rpc(answers.pop(0))
        context.set_trailing_metadata(error.trailers)
        context.abort(grpc.StatusCode[error.code.name], "scripted")

    methods = dict.fromkeys(("RenewSlot", "AcquireSlot"), grpc.unary_unary_rpc_method_handler(fail))
    server = grpc.server(
        ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler("warmside.v1.SlotService", methods)]
    )
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield start(f"127.0.0.1:{port}"), answers
    server.stop(None).wait()


def test_errors_have_pythons_names(failing):
    node, answers = failing
    kinds = [kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, errors.Error)]
    assert {kind.__name__ for kind in kinds} - set(node("return Object.keys(warmside)")) == {"Error"}
    for kind in set(kinds) - {errors.Error, errors.Unavailable, errors.OutcomeUnknown, errors.CoolingDown}:
        answers.append(kind())
        assert node.error("await cache.renewSlot('kim')") == f"{kind.__name__}: scripted"


def test_a_refusal_does_not_hide_that_an_earlier_attempt_may_have_counted(failing):
    node, answers = failing
    for refusal in (errors.Overloaded(), errors.PermissionDenied()):
        answers += [errors.OutcomeUnknown(), refusal]
        assert node.error("await cache.acquireSlot('kim')").startswith("OutcomeUnknown: ")


HOLD = """
    await new Promise((begin) => {
      const work = (lock) => new Promise((finish) => { Object.assign(globalThis, {lock, finish}); begin(); });
      globalThis.done = cache.withLock('job', work, {ttl: given});
    });
    return lock.token"""


def test_a_lock_is_renewed_and_shared_with_python(node, b):
    with b.lock("job") as lease:
        assert node.error("await cache.withLock('job', () => {})").startswith("Conflict: ")
    assert int(node(HOLD, 3)) > lease.token
    first = b.locks.get("job").expires_at
    until(lambda: (b.locks.get("job").expires_at - first).total_seconds() > 3)
    with pytest.raises(Conflict):
        b.locks.acquire("job")
    assert (node("finish('result'); return done"), b.locks.get("job")) == ("result", None)


def test_a_holder_learns_that_its_lock_is_lost(start, host, b, namespace):
    b.namespaces.update(namespace, durable=True)
    sidecar = host()
    node = start(sidecar.address)
    node(HOLD, 1)
    freeze(sidecar.child)
    node("if (!lock.signal.aborted) await new Promise((wake) => lock.signal.onabort = wake)")
    b.locks.acquire("job", wait=10)
    thaw(sidecar.child)
    assert node.error("await cache.set('k', 1, {fence: lock.token})").startswith("LockLost: ")
    assert node.error("finish(); await done").startswith("LockLost: ")


def test_no_work_begins_under_a_lock_that_has_lapsed_on_its_way(node):
    outcome = node("""
        const call = cache.connection.call.bind(cache.connection);
        const stall = (reply) => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100), reply);
        cache.connection.call = (...given) => call(...given).then(stall);
        let ran = false;
        return [await cache.withLock('job', () => ran = true, {ttl: 1}).catch((error) => error.name), ran]""")
    assert outcome == ["LockLost", False]


def test_a_wait_for_a_lock_outlasts_a_restart(start, host, b):
    sidecar = host()
    node = start(sidecar.address)
    with b.lock("job"):
        node("await cache.get('k'); globalThis.done = cache.withLock('job', () => 'mine', {wait: 60})")
        sidecar.child.kill()
        sidecar.start()
    assert node("return done") == "mine"


def test_a_server_with_tls_and_a_token(fleet, start, monkeypatch):
    authority = trustme.CA()
    pair = authority.issue_cert("localhost")
    authority.cert_pem.write_to_path(ca := fleet.folder / "ca")
    pair.private_key_and_cert_chain_pem.write_to_path(both := fleet.folder / "pair")
    (token := fleet.folder / "token").write_text("a-token-that-is-long-enough\n")
    server = fleet.server(tls_cert=both, tls_key=both, token_file=token)
    monkeypatch.setenv("WARMSIDE_TLS_CA", str(ca))
    assert start(f"localhost:{server.port}").error("await cache.get('k')").startswith("PermissionDenied: ")
    monkeypatch.setenv("WARMSIDE_TOKEN_FILE", str(token))
    assert start(f"localhost:{server.port}")("return cache.set('k', 1)")


def test_a_slot_is_handed_on(fleet, start):
    sidecar = fleet.sidecar(fleet.server(max_streams=1))
    node, python = start(sidecar.address), sidecar.client()
    assert python.acquire_slot("kim").granted
    assert node("return cache.acquireSlot('lee', {wait: 0.2})") == {"granted": False, "position": 1}
    waiting = background(node, "return cache.acquireSlot('lee', {wait: 30})")
    python.release_slot("kim")
    assert waiting.result(30) == node("return cache.renewSlot('lee')") == {"granted": True, "position": 0}
    assert python.acquire_slot("kim").position == 1
    assert node("return cache.releaseSlot('lee')")
    assert python.renew_slot("kim").granted


def test_ranges_of_a_file(node, put):
    content = random.Random(1).randbytes(3 << 20)
    path = put("영화 #1.bin", content)
    read = """
        const pieces = [];
        for await (const piece of cache.readFile(...given)) pieces.push(piece);
        return Buffer.concat(pieces).toString('hex')"""
    for offset, length in ((0, 10), (1_000_000, 1_200_000), (5, 0), (len(content) - 3, 99), (1 << 40, 1)):
        assert bytes.fromhex(node(read, [path, {"offset": offset, "length": length}])) == content[offset:][:length]
    assert bytes.fromhex(node(read, [path])) == content
    assert node.error(read, [path + "x"]).startswith("NotFound: ")


def test_the_examples_in_the_docs_run_in_a_project_of_their_own(site, tmp_path):
    (site.origin / "film.mp4").write_bytes(b"0123456789")
    [package] = ROOT.glob("build/warmside-*.tgz")
    (tmp_path / "package.json").write_text("{}")
    install = ["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    output(run(*install, package, "keyv@5", cwd=tmp_path))
    printed = ""
    for example in re.findall(r"```js\n(.*?)```", (FOLDER / "README.md").read_text(), re.DOTALL):
        (tmp_path / "app.mjs").write_text(example)
        printed += output(run("node", tmp_path / "app.mjs", env={"WARMSIDE_ADDRESS": site.a.address}))
    assert re.fullmatch(r"\{ name: 'Ada' \}\na costly answer\n\d+n\n2345\n\{ total: 42 \}\n", printed)
    assert list(tmp_path.glob("node_modules/@node-rs/xxhash-*/*.node")), "the table's hash has no binary"
