"""The real OpenAI and Anthropic SDKs: each response is paid for once, and a hit is the same as the miss."""

import sys
from collections.abc import AsyncIterator, Iterator
from enum import Enum

import anthropic
import openai
import pydantic
import pytest
from anthropic.types import Message, ParsedMessage
from openai.types import CreateEmbeddingResponse
from openai.types.chat import ChatCompletion, ChatCompletionChunk, ParsedChatCompletion
from openai.types.responses import ParsedResponse, Response

from tests.support.command import ROOT, output, run
from tests.support.llm_api import llm_api

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("error::warmside.NotStoredWarning")]


class Size(Enum):
    LARGE = "large"


class City(pydantic.BaseModel):
    name: str
    size: Size


OSLO = '{"name": "Oslo", "size": "large"}'
ASKED = {"model": "m", "messages": [{"role": "user", "content": "q"}]}
TOOL_CALL = {"id": "t", "type": "function", "function": {"name": "City", "arguments": OSLO}}


def completion(message, **more):
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant"} | message}
    return {"id": "c", "object": "chat.completion", "created": 1, "model": "m", "choices": [choice]} | more


def response(*output):
    return {"id": "r", "object": "response", "created_at": 1, "model": "m", "tools": [], "output": output}


def message(*content, **more):
    usage = {"input_tokens": 1, "output_tokens": 1}
    return {"id": "m", "type": "message", "role": "assistant", "model": "m", "content": content, "usage": usage} | more


def clients(url):
    return openai.OpenAI(base_url=url, api_key="none"), anthropic.Anthropic(base_url=url, api_key="none")


def chat(gpt, claude) -> ChatCompletion:
    return gpt.chat.completions.create(**ASKED)


def unannotated(gpt, claude):
    return gpt.chat.completions.parse(**ASKED, response_format=City)


def parsed_chat(gpt, claude) -> ParsedChatCompletion[City]:
    return gpt.chat.completions.parse(**ASKED, response_format=City)


def parsed_tool(gpt, claude) -> ChatCompletion | None:
    return gpt.chat.completions.parse(**ASKED, tools=[openai.pydantic_function_tool(City)])


def respond(gpt, claude) -> Response:
    return gpt.responses.create(model="m", input="q")


def parsed_response(gpt, claude) -> ParsedResponse[City]:
    return gpt.responses.parse(model="m", input="q", text_format=City)


def embed(gpt, claude) -> CreateEmbeddingResponse:
    return gpt.embeddings.create(model="m", input="q")


def ask_claude(gpt, claude) -> Message:
    return claude.messages.create(**ASKED, max_tokens=9)


def parsed_claude(gpt, claude) -> ParsedMessage[City]:
    return claude.messages.parse(**ASKED, max_tokens=9, output_format=City)


OUTPUT_TEXT = {"type": "message", "id": "m", "role": "assistant", "content": [{"type": "output_text", "text": OSLO}]}
CASES = [
    (chat, completion({"content": "a\udc81", "reasoning": "new"}, service_tier="on_demand", created=None, usage={})),
    (unannotated, completion({"content": OSLO})),
    (parsed_chat, completion({"content": OSLO})),
    (parsed_tool, completion({"tool_calls": [TOOL_CALL]})),
    (respond, response({"type": "reasoning", "id": "rs", "summary": []}, {"type": "of_next_year", "x": [1]})),
    (parsed_response, response(OUTPUT_TEXT)),
    (embed, {"data": [{"embedding": "AACAPwAAwH8=", "index": 0, "object": "embedding"}], "model": "m"}),
    (ask_claude, message({"type": "tool_use", "id": "t", "name": "n", "input": {}}, {"type": "new"}, stop_reason="?")),
    (parsed_claude, message({"type": "text", "text": OSLO}, stop_reason="end_turn")),
]


def seen_of(answer):
    parsed = getattr(answer, "output_parsed", None), getattr(answer, "parsed_output", None)
    return ascii([answer, answer.to_dict(warnings=False), answer._request_id, parsed])


def hits_in_this_process(address, namespace, url):
    from warmside import Client

    memoize = Client(address, namespace).memoize(ignore=["gpt", "claude"])
    return [seen_of(memoize(function)(*clients(url))) for function, _ in CASES]


@pytest.fixture
def api():
    with llm_api() as api:
        yield api


def test_each_response_is_paid_for_once_also_by_a_process_that_has_made_no_call(site, a, b, api):
    misses, sdks = [], clients(api.url)
    for function, api.reply in CASES:
        miss, hit = (cache.memoize(ignore=["gpt", "claude"])(function)(*sdks) for cache in (a, b))
        assert (seen_of(hit), type(hit)) == (seen_of(miss), type(miss))
        assert hit == miss or function is embed  # That one holds a NaN.
        misses.append(seen_of(miss))
    arguments = str(site.b.address), a.namespace, api.url
    program = f"from {__name__} import hits_in_this_process; print(hits_in_this_process{arguments})"
    assert output(run(sys.executable, "-c", program, cwd=ROOT)) == f"{misses}\n"
    assert len(api.requests) == len(CASES)


@pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")  # The SDK's own, also after a miss.
def test_a_hit_sends_the_same_next_turn_as_the_miss(a, api):
    gpt, claude = clients(api.url)
    next_turns = {
        parsed_chat: lambda answer: gpt.chat.completions.create(model="m", messages=[answer.choices[0].message]),
        respond: lambda answer: gpt.responses.create(model="m", input=list(answer.output)),
        parsed_claude: lambda answer: claude.messages.create(
            model="m", max_tokens=9, messages=[{"role": "assistant", "content": answer.content}]
        ),
    }
    for function, next_turn in next_turns.items():
        api.reply, sent = dict(CASES)[function], []
        for cached in (False, True):
            result = a.memoize(ignore=["gpt", "claude"])(function).result(gpt, claude)
            next_turn(result.value)
            sent.append(api.requests[-1])
            assert result.cached == cached
        assert sent[0] == sent[1]


async def test_streams_are_paid_for_once(a, api):
    gpt, _ = clients(api.url)
    claude = anthropic.AsyncAnthropic(base_url=api.url, api_key="none")

    @a.memoize(ignore="gpt")
    def chunks(prompt) -> Iterator[ChatCompletionChunk]:
        yield from gpt.chat.completions.create(**ASKED, stream=True)

    @a.memoize(ignore="claude")
    async def events(prompt) -> AsyncIterator[anthropic.MessageStreamEvent]:
        async with claude.messages.stream(**ASKED, max_tokens=9) as stream:
            async for event in stream:
                yield event

    api.reply = [{"id": "c", "choices": [{"index": 0, "delta": {"content": word}}]} for word in ("Os", "lo")]
    miss, hit = list(chunks("q")), list(chunks("q"))
    assert (hit, [chunk.choices[0].delta.content for chunk in hit], len(api.requests)) == (miss, ["Os", "lo"], 1)

    api.reply = [
        {"type": "message_start", "message": message()},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": t}} for t in "ab"),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_stop"},
    ]
    miss = [repr(event) async for event in events("q")]
    hit = [repr(event) async for event in events("q")]
    assert (hit, "text='ab'" in hit[-1], len(api.requests)) == (miss, True, 2)
    await claude.close()
