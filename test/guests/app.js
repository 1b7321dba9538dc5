// A JavaScript app for the FastEdge SDK, which makes a wasi:http component of it.
import { getEnv } from "fastedge::env";
import { KvStore } from "fastedge::kv";
import { getSecret, getSecretEffectiveAt } from "fastedge::secret";

let served = 0;
const decode = (bytes) => bytes && new TextDecoder().decode(bytes);
const members = (list) => list.map(([member, score]) => [decode(member), score]);

const ROUTES = {
  hello: (request) => new Response(`${++served} ${request.url} ${request.headers.get("x-name")}`),
  settings: () =>
    Response.json([getEnv("GREETING"), getEnv("PATH"), getSecret("token"), getSecretEffectiveAt("token", 5)]),
  kv(_, name) {
    const store = KvStore.open(name);
    return Response.json({
      values: [decode(store.get("a")), store.get("none")],
      keys: store.scan("*"),
      ranged: members(store.zrangeByScore("z", 1, 2)),
      scanned: members(store.zscan("z", "t*")),
      filter: [store.bfExists("b", "x"), store.bfExists("b", "y")],
    });
  },
  proxy: (request, url) =>
    fetch(url, { method: request.method, body: request.method === "POST" ? request.body : null }),
  echo: (request) => new Response(request.body),
  count: async (request) => new Response(`${(await request.arrayBuffer()).byteLength}`),
  endless: () =>
    new Response(
      new ReadableStream({
        async pull(controller) {
          await new Promise((resolve) => setTimeout(resolve, 20));
          controller.enqueue(new TextEncoder().encode("tick\n"));
        },
      }),
    ),
  sleep: () => new Promise((resolve) => setTimeout(resolve, 1e9)),
  loop() {
    for (;;);
  },
  hog() {
    for (const kept = []; ; ) kept.push(new Uint8Array(1 << 22));
  },
};

async function handle(request) {
  const { pathname, search } = new URL(request.url);
  console.log(`serving ${pathname}`);
  try {
    return await ROUTES[pathname.split("/").at(-1)](request, search.slice(1));
  } catch (error) {
    return new Response(`${error}`, { status: 599 });
  }
}

addEventListener("fetch", (event) => event.respondWith(handle(event.request)));
