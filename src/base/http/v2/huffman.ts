/** Decodes the Huffman code of RFC 7541 appendix B. */
import { Buffer } from "node:buffer";
import { ErrorCode, SessionError } from "./frames.ts";

const END_OF_STRING = 256;
const [SHORTEST, LONGEST] = [5, 30] as const;

/** The code is canonical: taken by length and then by symbol, each code is one more than the one before. */
const SYMBOLS_BY_LENGTH: Readonly<Record<number, readonly number[]>> = {
  5: [48, 49, 50, 97, 99, 101, 105, 111, 115, 116],
  6: [32, 37, 45, 46, 47, 51, 52, 53, 54, 55, 56, 57, 61, 65, 95, 98, 100, 102, 103, 104, 108, 109, 110, 112, 114, 117],
  7: [
    58, 66, 67, 68, 69, 70, 71, 72, 73, 74, 75, 76, 77, 78, 79, 80, 81, 82, 83, 84, 85, 86, 87, 89, 106, 107, 113, 118,
    119, 120, 121, 122,
  ],
  8: [38, 42, 44, 59, 88, 90],
  10: [33, 34, 40, 41, 63],
  11: [39, 43, 124],
  12: [35, 62],
  13: [0, 36, 64, 91, 93, 126],
  14: [94, 125],
  15: [60, 96, 123],
  19: [92, 195, 208],
  20: [128, 130, 131, 162, 184, 194, 224, 226],
  21: [153, 161, 167, 172, 176, 177, 179, 209, 216, 217, 227, 229, 230],
  22: [
    129, 132, 133, 134, 136, 146, 154, 156, 160, 163, 164, 169, 170, 173, 178, 181, 185, 186, 187, 189, 190, 196, 198,
    228, 232, 233,
  ],
  23: [
    1, 135, 137, 138, 139, 140, 141, 143, 147, 149, 150, 151, 152, 155, 157, 158, 165, 166, 168, 174, 175, 180, 182,
    183, 188, 191, 197, 231, 239,
  ],
  24: [9, 142, 144, 145, 148, 159, 171, 206, 215, 225, 236, 237],
  25: [199, 207, 234, 235],
  26: [192, 193, 200, 201, 202, 205, 210, 213, 218, 219, 238, 240, 242, 243, 255],
  27: [203, 204, 211, 212, 214, 221, 222, 223, 241, 244, 245, 246, 247, 248, 250, 251, 252, 253, 254],
  28: [2, 3, 4, 5, 6, 7, 8, 11, 12, 14, 15, 16, 17, 18, 19, 20, 21, 23, 24, 25, 26, 27, 28, 29, 30, 31, 127, 220, 249],
  30: [10, 13, 22, 256],
};

const SYMBOLS = Uint16Array.from(Object.values(SYMBOLS_BY_LENGTH).flat());
/** By length: one more than its last code, and what to add to a code to get its place in `SYMBOLS`. */
const CODE_ENDS = new Int32Array(LONGEST + 1);
const PLACE_OFFSETS = new Int32Array(LONGEST + 1);
for (let length = SHORTEST, code = 0, place = 0; length <= LONGEST; length++, code *= 2) {
  const count = SYMBOLS_BY_LENGTH[length]?.length ?? 0;
  PLACE_OFFSETS[length] = place - code;
  code += count;
  place += count;
  CODE_ENDS[length] = code;
}

const shortOutput = Buffer.allocUnsafeSlow(8192);

/** Returns text in which each character stands for one byte. */
export function decodeHuffman(bytes: Uint8Array, start: number, end: number): string {
  const most = Math.floor((8 * (end - start)) / SHORTEST);
  const output = most <= shortOutput.length ? shortOutput : Buffer.allocUnsafe(most);
  let [written, code, length] = [0, 0, 0];
  for (let position = start; position < end; position++) {
    const byte = bytes[position] as number;
    for (let bits = 8; bits > 0; ) {
      // No code is shorter than `SHORTEST`, so that many bits are taken at once.
      const step = length < SHORTEST ? Math.min(bits, SHORTEST - length) : 1;
      bits -= step;
      length += step;
      code = (code << step) | ((byte >> bits) & ((1 << step) - 1));
      if (code >= (CODE_ENDS[length] as number)) continue;
      const symbol = SYMBOLS[code + (PLACE_OFFSETS[length] as number)] as number;
      if (symbol === END_OF_STRING)
        throw new SessionError(ErrorCode.compression, "a Huffman string holds its end mark");
      output[written++] = symbol;
      code = 0;
      length = 0;
    }
  }
  if (length > 7 || code !== (1 << length) - 1) {
    throw new SessionError(ErrorCode.compression, "a Huffman string has wrong padding");
  }
  return output.toString("latin1", 0, written);
}
