import { expect, test } from "bun:test";
import { isPublicAddress, reachOf } from "../../src/guests/capabilities/address-guard.ts";

const reachUnder = (url, allowed) => reachOf(url, { allowed_fetch_urls: allowed, ownPorts: new Uint16Array(2) });

test.each(["8.8.8.8", "172.32.0.1", "2606:4700::1111", "::ffff:8.8.8.8", "64:ff9b::808:808"])(
  "%s is public",
  (address) => {
    expect(isPublicAddress(address)).toBe(true);
  },
);

test.each([
  ...["0.0.0.0", "127.9.9.9", "10.0.0.1", "172.16.0.1", "192.168.1.1", "169.254.169.254", "100.64.0.1"],
  ...[
    "198.18.0.1",
    "224.0.0.1",
    "240.0.0.1",
    "255.255.255.255",
    "::",
    "::1",
    "fe80::1",
    "fd00::1",
    "fec0::1",
    "ff02::1",
  ],
  ...["::ffff:127.0.0.1", "::7f00:1", "64:ff9b::a00:1", "2002:7f00:1::", "2001::1", "not an address"],
])("%s is not public", (address) => {
  expect(isPublicAddress(address)).toBe(false);
});

test.each([
  [undefined, "https://api.example/x", "public"],
  [undefined, "http://169.254.169.254/", "denied"],
  [undefined, "http://2130706433/", "denied"],
  [undefined, "ftp://api.example/", "denied"],
  [[], "https://api.example/", "denied"],
  [["*"], "https://api.example:8443/x", "public"],
  [["*"], "http://10.0.0.1/", "denied"],
  [["https://api.example/*"], "https://API.example:443/a/b?c", "any"],
  [["https://api.example/*"], "http://api.example/", "denied"],
  [["https://api.example/*"], "https://api.example:8443/", "denied"],
  [["https://api.example/*"], "https://api.example.evil.example/", "denied"],
  [["https://api.example/*"], "https://api.example@evil.example/", "denied"],
  [["https://api.example:443"], "https://api.example/x", "any"],
  [["https://*.example/*"], "https://a.b.example/", "public"],
  [["https://*.example/*"], "https://evil.test/.example/", "denied"],
  [["https://api.example*"], "https://api.example:8443/", "denied"],
  [["https://api.example/v1/*"], "https://api.example/v1/%2e%2e/admin", "denied"],
  [["https://api.example/v1/*/list"], "https://api.example/v1/x?/list", "denied"],
  [["https://api.example/a*a"], "https://api.example/a", "denied"],
  [["https://api.example/q?key=*"], "https://api.example/q?other=1", "denied"],
  [["http://10.0.0.*/*"], "http://10.0.0.1/", "denied"],
  [["http://10.0.0.1:*/*"], "http://10.0.0.1:81/", "any"],
  [["*://[0:0::1]:81/*"], "http://[::1]:81/", "any"],
])("with %j, %s is %s", (patterns, url, expected) => {
  if (expected === "denied") expect(() => reachUnder(new URL(url), patterns)).toThrow();
  else expect(reachUnder(new URL(url), patterns)).toBe(expected);
});
