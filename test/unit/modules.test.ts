import { expect, test } from "bun:test";
import { prepareModule } from "../../src/guests/modules/module.ts";
import { sayer } from "../support/wasm.ts";

test("a module in use is prepared again only for other bytes or another memory limit", async () => {
  const prepare = (text, memoryMb) => prepareModule(sayer(text), memoryMb, "it");
  const held = await prepare("a", 16);
  const again = [await prepare("a", 16), await prepare("b", 16), await prepare("a", 17)];
  expect(again.map((module) => module === held)).toEqual([true, false, false]);
});
