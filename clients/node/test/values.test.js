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
