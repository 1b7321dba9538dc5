/** Turns functions over WIT values into the imports that a core module calls. */
import type { HostModule } from "../../sandbox/sandbox.ts";
import { ANY_SIGNATURE, type ImportGroup, type Need } from "../abi.ts";
import type { ComponentCall } from "./call.ts";
import { trap } from "./trap.ts";
import { type AnyType, type Host, type Type, tuple, type ValuesOf } from "./types.ts";

export interface WitFunction {
  signature: string;
  host: HostModule<ComponentCall>[string];
  needs?: Need[];
}

type Values = (number | bigint)[];

/** A result of several core values is written where a further parameter points. */
function adapt<Parameters extends readonly AnyType[], Output>(parameters: Parameters, output: Type<Output>) {
  const input = tuple(...parameters);
  const isIndirect = output.flat.length > 1;
  const taken = isIndirect ? [...input.flat, "i32"] : input.flat;
  return {
    signature: `(${taken.join(", ")})${output.flat.length === 1 ? ` -> ${output.flat[0]}` : ""}`,
    lift(host: Host, values: Values): ValuesOf<Parameters> {
      host.call.argumentTextBytes = 0;
      return input.lift(host, values) as ValuesOf<Parameters>;
    },
    /** `rest` is what `lift` has left. */
    lower: (host: Host, value: Output, rest: Values): unknown =>
      isIndirect ? output.store(host, Number(rest[0]) >>> 0, value) : output.lower(host, value)[0],
  };
}

export function func<const Parameters extends readonly AnyType[], Output, const Given extends Output>(
  parameters: Parameters,
  output: Type<Output>,
  body: (values: ValuesOf<Parameters>, host: Host) => Given,
): WitFunction {
  const { signature, lift, lower } = adapt(parameters, output);
  return { signature, host: (host: Host, ...values: Values) => lower(host, body(lift(host, values), host), values) };
}

/** A function that may suspend the guest. `body` gives what to wait for, if anything, and what to do then. */
export function blocking<const Parameters extends readonly AnyType[], Output, const Given extends Output>(
  parameters: Parameters,
  output: Type<Output>,
  body: (values: ValuesOf<Parameters>, host: Host) => [wait: Promise<unknown> | undefined, finish: () => Given],
): WitFunction {
  const { signature, lift, lower } = adapt(parameters, output);
  return {
    signature,
    host: {
      wait(host: Host, ...values: Values) {
        const [wait, finish] = body(lift(host, values), host);
        const deliver = (): unknown => lower(host, finish(), values);
        return wait ? wait.then(() => deliver) : deliver;
      },
      deliver: (_host, deliver: () => unknown) => deliver(),
    },
  };
}

export const drop: WitFunction = {
  signature: "(i32)",
  host({ call }: Host, handle: number) {
    (call.handles.take(handle >>> 0, Object) as { drop?(): void }).drop?.();
  },
};

/** The methods of a resource, under their names in a core module. */
export function resource(name: string, functions: Record<string, WitFunction>): Record<string, WitFunction> {
  const nameOf = (key: string): string => {
    if (key === "new") return `[constructor]${name}`;
    return key.startsWith("static ") ? `[static]${name}.${key.slice("static ".length)}` : `[method]${name}.${key}`;
  };
  return {
    [`[resource-drop]${name}`]: drop,
    ...Object.fromEntries(Object.entries(functions).map(([key, value]) => [nameOf(key), value])),
  };
}

/** For a resource that no guest is ever given. `methods` are parted by blanks. */
export function unobtainable(name: string, methods = ""): Record<string, WitFunction> {
  const host = (): never => {
    throw trap(`used a ${name}, though it can have none`);
  };
  return resource(
    name,
    Object.fromEntries((methods.match(/\S+/g) ?? []).map((method) => [method, { signature: ANY_SIGNATURE, host }])),
  );
}

export function witInterface(
  module: string,
  functions: Record<string, WitFunction>,
  ...needs: Need[]
): ImportGroup<ComponentCall> {
  const entries = Object.entries(functions);
  const imports = Object.fromEntries(entries.map(([name, { host }]) => [name, host]));
  return {
    module,
    functions: Object.fromEntries(
      entries.map(([name, entry]) => [name, [entry.signature, ...needs, ...(entry.needs ?? [])]]),
    ),
    load: async () => ({ imports }),
  };
}
