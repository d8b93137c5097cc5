"""The Keyv store, under the real Keyv and cache-manager."""

import pytest

pytestmark = pytest.mark.node


@pytest.fixture
def keyv(node):
    node("""
        const [{Keyv}, {KeyvStore}] = [await import('keyv'), await import('warmside/keyv')];
        globalThis.open = (namespace) => new Keyv({store: new KeyvStore(cache), namespace, throwOnErrors: true});
        globalThis.keyv = open('app')""")
    return node


def test_values_and_batches(keyv):
    assert keyv("""
        await keyv.set('object', {a: [1, null]}); await keyv.set('false', false); await keyv.set('bytes', Buffer.of(7));
        await keyv.setMany([{key: 'twice', value: 1}, {key: 'twice', value: 2}, {key: '한 글', value: ''}]);
        return [
          await keyv.get(['object', 'false', 'twice', '한 글', 'absent']), (await keyv.get('bytes'))[0],
          await keyv.has('false'), await keyv.hasMany(['twice', 'absent']),
          await keyv.delete('false'), await keyv.delete('false'), await keyv.deleteMany(['object', 'twice']),
          await keyv.has('twice'),
        ]""") == [[{"a": [1, None]}, False, 2, "", None], 7, True, [True, False], True, False, True, False]


def test_a_ttl_is_in_milliseconds(keyv, b):
    keyv("await keyv.set('k', 1, 90_000)")
    assert [entry.ttl for entry in b.get_entries(b.iter_keys()).values()] == [90]


def test_long_keys_stay_apart(keyv):
    assert keyv("""
        const [one, other] = ['1', '2'].map((end) => '/search?q='.padEnd(5000, 'é') + end);
        await keyv.set(one, 1); await keyv.set(other, 2);
        const before = await keyv.get([one, other]);
        await keyv.clear();
        return [before, await keyv.has(one)]""") == [[1, 2], False]


def test_clear_and_the_iterator_keep_to_one_namespace(keyv, b):
    b.set("not keyv's", 1)
    listed, after_clear = keyv("""
        const other = open('app/app:');
        await other.set('k0', 'other');
        await keyv.setMany(Array.from({length: 1500}, (_, n) => ({key: `k${n}`, value: n})));
        const listed = {};
        for await (const [key, value] of keyv.iterator()) listed[key] = value;
        await keyv.clear();
        return [listed, [await keyv.get('k0'), await other.get('k0')]]""")
    assert listed == {f"k{number}": number for number in range(1500)}
    assert (after_clear, b.get("not keyv's")) == ([None, "other"], 1)


def test_cache_manager_on_two_hosts(keyv, site):
    assert keyv(
        """
        const [{createCache}, {Keyv}] = [await import('cache-manager'), await import('keyv')];
        const {KeyvStore} = await import('warmside/keyv');
        const [here, there] = [cache, new warmside.Client({address: given, namespace: cache.namespace})].map(
          (client) => createCache({stores: [new Keyv(new KeyvStore(client))], ttl: 60_000}));
        const seen = [await here.wrap('k', () => 'first'), await there.wrap('k', () => 'unused')];
        await here.del('k');
        return [...seen, await there.wrap('k', () => 'second')]""",
        str(site.b.address),
    ) == ["first", "first", "second"]


@pytest.mark.parametrize("ttl", ["undefined", "0", "Infinity", "Number.MAX_SAFE_INTEGER", "101 * 365 * 86400_000"])
def test_no_ttl_and_a_huge_one_never_expire(keyv, b, ttl):
    assert keyv(f"""
        await keyv.set('k', 'old', 60_000);
        await keyv.set('k', 'new', {ttl}); await keyv.setMany([{{key: 'many', value: 'new', ttl: {ttl}}}]);
        return keyv.get(['k', 'many'])""") == ["new", "new"]
    assert [entry.expires_at for entry in b.iter_entries()] == [None, None]


def test_a_namespaces_maximum_shortens_a_ttl(keyv, b, namespace):
    b.namespaces.update(namespace, max_ttl=3600)
    keyv("await keyv.set('none', 1); await keyv.set('long', 1, 7200_000); await keyv.set('short', 1, 1800_000)")
    assert [entry.ttl for entry in b.iter_entries()] == [3600, 3600, 1800]


def test_a_value_that_is_refused_takes_the_old_one_away(keyv):
    """By default, Keyv hides the error."""
    assert keyv("""
        keyv.throwOnErrors = false;
        await keyv.set('k', 'old');
        return [await keyv.set('k', 'x'.repeat(17 << 20)), await keyv.has('k')]""") == [False, False]


def test_a_store_refuses_a_keyv_with_another_namespace(keyv):
    """Keyv does not tell a store which of them calls `clear`."""
    keyv("await keyv.set('k', 1)")
    refusal = keyv.error("new keyv.constructor({store: keyv.store, namespace: 'other'})")
    assert refusal.startswith("InvalidArgument: ")
    assert "its own KeyvStore" in refusal
    assert keyv("""
        const renamed = open('at first');
        renamed.namespace = 'other';
        await renamed.set('k', 2); await renamed.clear();
        const twin = new keyv.constructor({store: keyv.store, namespace: 'app'});
        return [await keyv.get('k'), await twin.get('k'), await renamed.has('k')]""") == [1, 1, False]
