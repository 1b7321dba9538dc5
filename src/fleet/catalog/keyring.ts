/**
 * The keys that deployed secrets are sealed under. Each node makes one for the secrets that it is given, and members
 * fetch each other's over their encrypted links. On the disk they are sealed under the node's own `secret_key`, so the
 * catalog, which is replicated and backed up, opens nothing by itself.
 */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { join } from "node:path";
import * as v from "valibot";
import { decryptAes, encryptAes } from "../../guests/capabilities/crypto.ts";
import { readIfPresent, writeAtomically } from "../../stores/data-directory.ts";
import type { SealedSecret } from "./records.ts";

export const KEY_BYTES = 32;

const keyringFile = v.object({ own: v.optional(v.string()), keys: v.record(v.string(), v.string()) });

function randomKey(): Uint8Array {
  return crypto.getRandomValues(new Uint8Array(KEY_BYTES));
}

export function keyIdOf(key: Uint8Array): string {
  return hash("sha256", Buffer.concat([Buffer.from("edged key id"), key]), "hex");
}

/** The caller makes one change at a time. */
export class Keyring {
  private constructor(
    private readonly directory: string,
    private nodeKey: Uint8Array | undefined,
    /** Keys that `nodeKey` does not open stay in it, in case the right one comes back. */
    private readonly file: v.InferOutput<typeof keyringFile>,
  ) {}

  /** Without `configured`, the node's key is `secret.key` in the data directory, made when it is first needed. */
  static async open(directory: string, configured: Uint8Array | undefined): Promise<Keyring> {
    const stored = (await readIfPresent(join(directory, "secret.key")))?.toString().trim();
    const content = (await readIfPresent(join(directory, "keyring.json")))?.toString();
    const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), keyringFile), content);
    const nodeKey = configured ?? (stored ? Buffer.from(stored) : undefined);
    return new Keyring(directory, nodeKey, parsed.success ? parsed.output : { keys: {} });
  }

  /** Whether it has keys that the node's key does not open. */
  get locked(): boolean {
    return Object.keys(this.file.keys).some((id) => !this.get(id));
  }

  get(id: string): Uint8Array | undefined {
    const sealed = Object.hasOwn(this.file.keys, id) ? this.file.keys[id] : undefined;
    return sealed && this.nodeKey ? decryptAes(this.nodeKey, Buffer.from(sealed, "base64")) : undefined;
  }

  async add(key: Uint8Array, own = false): Promise<void> {
    if (!this.nodeKey) {
      const text = Buffer.from(randomKey()).toString("base64url");
      await writeAtomically(join(this.directory, "secret.key"), `${text}\n`);
      this.nodeKey = Buffer.from(text);
    }
    const keys = { ...this.file.keys, [keyIdOf(key)]: encryptAes(this.nodeKey, key).toString("base64") };
    const next = { own: own ? keyIdOf(key) : this.file.own, keys };
    await writeAtomically(join(this.directory, "keyring.json"), `${JSON.stringify(next, null, 2)}\n`);
    Object.assign(this.file, next);
  }

  async seal(value: Uint8Array): Promise<Pick<SealedSecret, "key" | "sealed">> {
    let key = this.get(this.file.own ?? "");
    if (!key) {
      key = randomKey();
      await this.add(key, true);
    }
    return { key: keyIdOf(key), sealed: encryptAes(key, value).toString("base64") };
  }

  unseal({ key: id, sealed }: SealedSecret): Uint8Array | undefined {
    const key = this.get(id);
    const value = key && decryptAes(key, Buffer.from(sealed, "base64"));
    // A copy, since a Buffer may share its pool with others, all of which a guest's Worker would be sent.
    return value && new Uint8Array(value);
  }
}
