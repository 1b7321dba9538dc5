// Hashes 256 KiB, and parses 64 KiB of JSON by recursive descent.
import { response } from "../../../examples/flare";

export { alloc } from "../../../examples/flare";

const RECORD = '{"id":12345,"name":"a record","tags":["one","two"],"price":{"net":995,"tax":19}},';
const text = String.UTF8.encode(`[${RECORD.repeat(800)}0]`);
const start = changetype<usize>(text);
let at: usize = 0;

function hash(): u32 {
  let state: u32 = 0x811c9dc5;
  for (let round = 0; round < 4; round++) {
    for (let i = 0; i < text.byteLength; i++) state = rotl<u32>((state ^ load<u8>(start + i)) * 0x01000193, 5);
  }
  return state;
}

function parseString(): i32 {
  const from = ++at;
  while (load<u8>(at) !== 0x22) at++;
  return i32(at++ - from);
}

function parseNumber(): i32 {
  let value = 0;
  while (u32(load<u8>(at)) - 0x30 < 10) value = value * 10 + i32(load<u8>(at++)) - 0x30;
  return value;
}

/** The sum of a value's numbers and of its strings' lengths. */
function parseValue(): i32 {
  const first = load<u8>(at);
  if (first === 0x22) return parseString();
  if (first !== 0x5b && first !== 0x7b) return parseNumber();
  let sum = 0;
  do {
    at++;
    sum += parseValue();
  } while (load<u8>(at) === 0x2c || load<u8>(at) === 0x3a);
  at++;
  return sum;
}

export function handle_request(): i64 {
  let sum = 0;
  for (let round = 0; round < 4; round++) {
    at = start;
    sum += parseValue();
  }
  return response.send(200, `${hash()} ${sum}`);
}
