// Nothing that JSON would empty becomes a key or a value.
import assert from "node:assert/strict";
import { test } from "node:test";
import { InvalidArgument, keys } from "../dist/index.js";
import { decode, encode } from "../dist/values.js";

class Money {
  #cents = 1250;
  get cents() {
    return this.#cents;
  }
}
class Page extends Array {}
const hidden = (name, value) => Object.defineProperty({ a: 1 }, name, { value });

const USES = { encode, of: keys.of, forCall: (data) => keys.forCall("f", { data }) };
const CASES = {
  Money: new Money(),
  Map: new Map([[1, 2]]),
  Date: new Date(),
  Page: Page.of(1),
  total: Object.assign([1], { total: 9 }),
  "Symbol(user)": { [Symbol("user")]: "ada" },
  toJSON: hidden("toJSON", () => ({})),
};

for (const [cause, data] of Object.entries(CASES)) {
  for (const [name, use] of Object.entries(USES)) {
    test(`${name} refuses ${cause}`, () => {
      const namesIt = (error) => error instanceof InvalidArgument && error.message.includes(cause);
      assert.throws(() => use({ deep: [data] }), namesIt);
    });
  }
}

test("a property that is not enumerable may leave a value, but not a key", () => {
  assert.deepEqual(decode(encode(hidden("_request_id", "r1"))), { a: 1 });
  assert.throws(() => keys.of(hidden("user", "ada")), /user/);
});

test("an integer that another language wrote keeps its digits", () => {
  const json = '{"id":9007199254740993,"more":[-18446744073709551615,1e20,0.12345678901234567,"\\"9007199254740993"]}';
  const expected = { id: 2n ** 53n + 1n, more: [1n - 2n ** 64n, 1e20, 0.12345678901234566, '"9007199254740993'] };
  assert.deepEqual([decode({ json }), decode({ jsonWithBytes: json })], [expected, expected]);
  assert.equal(decode({ json: "9007199254740993" }), 2n ** 53n + 1n);
  assert.deepEqual(decode(encode([2 ** 60, 1e20])), [2 ** 60, 1e20]);
});
