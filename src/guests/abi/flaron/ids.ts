import { nanoid } from "nanoid";
import { ulid } from "ulid";
import { v4, v7 } from "uuid";
import { ksuid } from "../../capabilities/ksuid.ts";
import type { HostFunction, HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, jsonHelper } from "./call.ts";

const DEFAULT_NANOID_LENGTH = 21;
const MAX_NANOID_LENGTH = 256;

function generator(
  name: string,
  generate: (call: FlaronCall, argument: number) => string | undefined,
): HostFunction<FlaronCall> {
  return (host, argument: number) => give(host, name, host.call.spend("ids") ? generate(host.call, argument) : "");
}

function snowflake(call: FlaronCall): string {
  return String(call.stores.nextSnowflake(call));
}

export const imports: HostModule<FlaronCall> = {
  id_uuid: jsonHelper("id_uuid", (input, call) => {
    const version = input.text("version", "v4");
    if (version !== "v4" && version !== "v7") throw new Error('"version" must be "v4" or "v7"');
    if (!call.spend("ids")) return undefined;
    return version === "v4" ? v4() : v7();
  }),
  id_ulid: generator("id_ulid", () => ulid()),
  id_ksuid: generator("id_ksuid", () => ksuid(Date.now())),
  id_nanoid: generator("id_nanoid", (_, length) =>
    length < 0 || length > MAX_NANOID_LENGTH ? undefined : nanoid(length || DEFAULT_NANOID_LENGTH),
  ),
  id_snowflake: generator("id_snowflake", snowflake),
  snowflake_id: generator("snowflake_id", snowflake),
};
