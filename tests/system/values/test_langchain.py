"""`warmside.langchain`, under LangChain's own suites and behind a chat model."""

import pydantic
import pytest
from langchain_core.language_models import FakeListLLM, GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.output_parsers import StrOutputParser
from langchain_tests.integration_tests.cache import AsyncCacheTestSuite, SyncCacheTestSuite

from warmside import Client, NotStoredWarning
from warmside.langchain import WarmsideCache


class TestSync(SyncCacheTestSuite):
    @pytest.fixture
    def cache(self, a):
        return WarmsideCache(a)


class TestAsync(AsyncCacheTestSuite):
    @pytest.fixture
    async def cache(self, a):
        return WarmsideCache(a)


class City(pydantic.BaseModel):
    name: str


async def test_a_chat_model_is_paid_once_on_two_hosts(a, b):
    answer = AIMessage(
        [{"type": "text", "text": "Oslo"}],
        tool_calls=[{"name": "look_up", "args": {"lc": 1, "type": "secret", "id": ["HOME"]}, "id": "1"}],
        additional_kwargs={"parsed": City(name="Oslo")},
    )
    here = GenericFakeChatModel(messages=iter([answer]), cache=WarmsideCache(a, ttl=60))
    there = GenericFakeChatModel(messages=iter(["paid again", "after clear"]), cache=WarmsideCache(b))
    miss, hit = here.invoke("where?"), await there.ainvoke("where?")
    assert hit == miss.model_copy(update={"usage_metadata": {"total_cost": 0}})
    assert ([entry.ttl for entry in a.iter_entries()], there.invoke("when?").text) == ([60], "paid again")
    a.set("other", "kept")
    here.cache.clear()
    assert (there.invoke("where?").text, a.get("other")) == ("after clear", "kept")


def test_the_text_of_a_chain_can_be_memoized(a):
    ask = a.memoize(name="ask")(lambda q: (GenericFakeChatModel(messages=iter(["x"])) | StrOutputParser()).invoke(q))
    miss, hit = ask.result("q"), ask.result("q")
    assert (hit.cached, hit.value, type(hit.value)) == (True, "x", type(miss.value))


async def test_a_model_answers_when_its_answer_cannot_be_cached(a, tmp_path):
    model = FakeListLLM(responses=["1", "2"], cache=WarmsideCache(Client(tmp_path, timeout=0.1)))
    assert [model.invoke("q"), await model.ainvoke("q")] == ["1", "2"]
    odd = AIMessage("text", additional_kwargs={"raw": object()})
    with pytest.warns(NotStoredWarning):
        assert GenericFakeChatModel(messages=iter([odd]), cache=WarmsideCache(a)).invoke("q").text == "text"
