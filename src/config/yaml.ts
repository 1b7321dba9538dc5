import {
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  parseAllDocuments,
  parseDocument,
  visit,
  type YAMLMap,
} from "yaml";
import { messageOf, UsageError } from "../base/errors.ts";

export type KeyPath = readonly (string | number)[];

/** A parsed YAML file that can say where each of its values stands. */
export interface YamlFile {
  value: unknown;
  /** `file:line:column` of the key or item at `path`, or of its nearest parent that the file has. */
  locate(path: KeyPath): string;
}

const MAX_ALIAS_EXPANSION = 10_000;

const MAX_DEPTH = 100;
const MAX_TOKENS = 1_500_000;

/** Pretty errors quote the source line, which may hold a secret. */
const OPTIONS = { prettyErrors: false, merge: true, stringKeys: true, uniqueKeys: false };

const ADVICE: Record<string, string> = {
  TAB_AS_INDENT: "indent with spaces",
  BAD_ALIAS: 'a value that starts with * needs quotes, as in "*"',
  TAG_RESOLVE_FAILED: "a value that starts with ! needs quotes",
  MULTIPLE_DOCS: "remove the --- line",
};

export function parseYaml(text: string, fileName: string): YamlFile {
  return parse(text, fileName, false)[0] as YamlFile;
}

/** For a file that may hold several documents. */
export function parseYamlDocuments(text: string, fileName: string): YamlFile[] {
  return parse(text, fileName, true);
}

function parse(text: string, fileName: string, several: boolean): YamlFile[] {
  const lines = new LineCounter();
  const options = { ...OPTIONS, lineCounter: lines };
  const source = text.replace(/\r\n?/g, "\n");
  checkSize(source, fileName);
  const documents = several ? parseAllDocuments(source, options) : [parseDocument(source, options)];
  const at = (offset: number): string => positionIn(fileName, lines, offset);

  // Text copied from a web page has these where YAML needs spaces, and they cannot be seen.
  const hardSpace = /^[ -]*(?:[\w.-]+: *)?\u00a0/m.exec(source);
  if (hardSpace) {
    throw new UsageError(`${at(hardSpace.index + hardSpace[0].length - 1)}: a no-break space; type a plain one`);
  }
  return documents.map((document, index) => ({
    value: checkedValue(document, fileName, at),
    locate: locator(new WeakRef(document), source, index, lines, fileName),
  }));
}

/** The parser takes about 1 KB for each value, and recurses, so what it would build is measured first. */
function checkSize(source: string, fileName: string): void {
  let [values, brackets, indicators, line] = [0, 0, 0, 1];
  for (const token of new Lexer().lex(source)) {
    if (token === "[" || token === "{") brackets++;
    else if (token === "]" || token === "}") brackets = Math.max(0, brackets - 1);
    else if (brackets === 0 && /^[-?:]$/.test(token)) indicators++;
    else if (token === "\n") [indicators, line] = [0, line + 1];
    if (brackets + indicators > MAX_DEPTH)
      throw new UsageError(`${fileName}:${line}: it is nested over ${MAX_DEPTH} deep; look for a missing bracket`);
    if (++values > MAX_TOKENS)
      throw new UsageError(`${fileName} has too many keys and values, over ${MAX_TOKENS} tokens of YAML; split it`);
  }
}

function positionIn(fileName: string, lines: LineCounter, offset: number): string {
  const { line, col } = lines.linePos(offset);
  return `${fileName}:${line}:${col}`;
}

/** A running node keeps this, and a large syntax tree would slow every collection, so it is parsed again if need be. */
function locator(
  tree: WeakRef<Document>,
  source: string,
  index: number,
  lines: LineCounter,
  fileName: string,
): YamlFile["locate"] {
  let known = tree;
  return (path) => {
    const document = known.deref() ?? (parseAllDocuments(source, OPTIONS)[index] as Document | undefined);
    if (document) known = new WeakRef(document);
    return positionIn(fileName, lines, document ? offsetOf(document, path) : 0);
  };
}

function checkedValue(document: Document, fileName: string, at: (offset: number) => string): unknown {
  const problem = document.errors[0] ?? document.warnings[0];
  if (problem) {
    // What follows a colon in these messages is quoted from the file.
    const unquoted = problem.message.replace(/(?<=\w): .*/s, "");
    const cause = problem.code === "MULTIPLE_DOCS" ? "the file holds several documents" : unquoted;
    const advice = ADVICE[problem.code];
    throw new UsageError(`${at(problem.pos[0])}: ${cause}${advice ? `; ${advice}` : ""}`);
  }
  const anchors = new Set<string>();
  visit(document, {
    Node(_, node) {
      if (node.anchor) anchors.add(node.anchor);
      if (isMap(node)) checkKeys(node, at);
      if (!isAlias(node) || anchors.has(node.source)) return;
      throw new UsageError(`${at(node.range?.[0] ?? 0)}: this alias names no anchor; ${ADVICE.BAD_ALIAS}`);
    },
  });

  try {
    return document.toJS({ maxAliasCount: MAX_ALIAS_EXPANSION });
  } catch (error) {
    throw new UsageError(`${fileName}: ${messageOf(error)}`);
  }
}

/** The parser's own check compares every key with every other. */
function checkKeys({ items }: YAMLMap, at: (offset: number) => string): void {
  const seen = new Set<unknown>();
  for (const { key } of items) {
    if (!isScalar(key) || key.value === "<<") continue;
    if (seen.has(key.value))
      throw new UsageError(`${at(key.range?.[0] ?? 0)}: this key is given twice; keys must be unique`);
    seen.add(key.value);
  }
}

function offsetOf(document: Document, path: KeyPath): number {
  let node: unknown = document.contents;
  let offset = 0;
  for (const step of path) {
    if (isAlias(node)) node = node.resolve(document);
    let marker: unknown;
    if (isMap(node)) {
      const pair = node.items.find(({ key }) => isScalar(key) && key.value === step);
      marker = pair?.key;
      node = pair?.value;
    } else if (isSeq(node)) {
      marker = node = node.items[Number(step)];
    }
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
  }
  return offset;
}
