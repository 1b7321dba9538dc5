import process from "node:process";
import { UsageError } from "../base/errors.ts";
import { MAX_SECONDS } from "../config/schema.ts";
import { MAX_SECRET_BYTES, secretFromFile } from "../config/secrets.ts";
import { AdminClient, type ReportOptions } from "./admin-client.ts";
import { promptHidden, readStandardInput } from "./input.ts";
import { formatTable, print, printJson, tell } from "./terminal.ts";

type SecretOptions = ReportOptions & { domain: string; effectiveAt?: string };

function secondsOf({ effectiveAt: time }: SecretOptions): string | undefined {
  if (time === undefined) return undefined;
  const seconds = /^\d+$/.test(time)
    ? Number(time)
    : /^\d{4}-\d\d-\d\d/.test(time)
      ? Math.floor(Date.parse(time) / 1000)
      : -1;
  if (seconds >= 0 && seconds <= MAX_SECONDS) return `${seconds}`;
  throw new UsageError("--effective-at takes seconds since 1970, or a time such as 2027-01-01T00:00Z");
}

export async function set(name: string, options: SecretOptions): Promise<void> {
  const node = await AdminClient.find(options);
  const input = process.stdin.isTTY
    ? promptHidden("Type the value, which is not shown, and press Enter.")
    : readStandardInput(MAX_SECRET_BYTES);
  const { notes } = await node.call(
    "setSecret",
    { domain: options.domain, name, effective_at: secondsOf(options) },
    secretFromFile(await input),
  );
  await tell(`Set the secret ${name} on ${options.domain}.`);
  for (const note of notes) await tell(`edged: warning: ${note}`);
}

export async function list(options: SecretOptions): Promise<void> {
  const secrets = await (await AdminClient.find(options)).call("secrets", { domain: options.domain });
  if (options.json) return printJson(secrets);
  if (secrets.length === 0) return tell(`${options.domain} has no secrets.`);
  await print(
    formatTable([["SECRET", "SET"], ...secrets.map(({ name, changed }) => [name, changed ?? "in node.yaml"])]),
  );
}

export async function remove(name: string, options: SecretOptions): Promise<void> {
  await (await AdminClient.find(options)).call("deleteSecret", {
    domain: options.domain,
    name,
    effective_at: secondsOf(options),
  });
  await tell(`Deleted the secret ${name} on ${options.domain}.`);
}
