import { type JSX, render } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { NodeStatus } from "../src/node/admin/api.ts";
import { session, signInWithCode, useAction, usePoll } from "./client.ts";
import { fromNow } from "./format.ts";
import { Logo, Notice } from "./parts.tsx";
import { Flares } from "./views/flares.tsx";
import { Logs } from "./views/logs.tsx";
import { Members } from "./views/members.tsx";
import { Overview } from "./views/overview.tsx";
import { SignIn } from "./views/sign-in.tsx";
import { Stores } from "./views/stores.tsx";
import { Try } from "./views/try.tsx";

interface View {
  label: string;
  /** An SVG path. */
  icon: string;
  Content(props: { status: NodeStatus; refresh(): void }): JSX.Element;
}

const OVERVIEW: View = { label: "Overview", icon: "M3 12h4l3-8 4 16 3-8h4", Content: Overview };
const VIEWS = new Map<string, View>([
  ["#overview", OVERVIEW],
  ["#flares", { label: "Flares", icon: "M13 3L5 14h6l-1 7 9-11h-6z", Content: Flares }],
  [
    "#members",
    { label: "Members", icon: "M9 3h6v5H9zM3 16h6v5H3zM15 16h6v5h-6zM12 8v4M6 16v-4h12v4", Content: Members },
  ],
  ["#try", { label: "Try a request", icon: "M4 12L20 4l-6 16-3-7zM11 13l9-9", Content: Try }],
  ["#log", { label: "Log", icon: "M4 6h16M4 12h16M4 18h10", Content: Logs }],
  [
    "#stores",
    { label: "Stores", icon: "M4 6c0-4 16-4 16 0s-16 4-16 0v12c0 4 16 4 16 0V6M4 12c0 4 16 4 16 0", Content: Stores },
  ],
]);
const THEMES = ["system", "light", "dark"];

/** The current value of something that changes with an event of the window. */
function useWindowValue<T>(event: string, read: () => T): T {
  const [value, setValue] = useState(read);
  useEffect(() => {
    const update = (): void => setValue(read);
    addEventListener(event, update);
    update();
    return () => removeEventListener(event, update);
  }, []);
  return value;
}

function ThemeButton(): JSX.Element {
  const [theme, setTheme] = useState(localStorage.getItem("edged.theme") ?? "system");
  useEffect(() => {
    document.documentElement.dataset.theme = theme;
    localStorage.setItem("edged.theme", theme);
  }, [theme]);
  const next = THEMES[(THEMES.indexOf(theme) + 1) % THEMES.length] as string;
  return (
    <button type="button" class="link" onClick={() => setTheme(next)}>
      Theme: {theme}
    </button>
  );
}

function Shell({ hash }: { hash: string }): JSX.Element {
  const { data: status, error, refresh } = usePoll("status", {}, 1500);
  const current = VIEWS.get(hash) ?? OVERVIEW;
  useEffect(() => {
    document.title = status ? `${current.label} · ${status.node.name} · edged` : "edged";
  });
  const signOut = (): void => {
    session.token = null;
  };
  return (
    <div class="shell">
      <aside>
        <Logo />
        <nav>
          {Array.from(VIEWS, ([href, view]) => (
            <a key={href} href={href} aria-current={view === current ? "page" : undefined}>
              <svg viewBox="0 0 24 24" aria-hidden="true">
                <path d={view.icon} />
              </svg>
              {view.label}
            </a>
          ))}
        </nav>
        <footer>
          <b>{status?.node.name}</b>
          <span>{status && `${status.node.version}, started ${fromNow(status.node.started)}`}</span>
          <ThemeButton />
          <button type="button" class="link" onClick={signOut}>
            Sign out
          </button>
        </footer>
      </aside>
      <main>
        <Notice tone="bad">{error}</Notice>
        {status && <current.Content status={status} refresh={refresh} />}
      </main>
    </div>
  );
}

function App(): JSX.Element {
  const token = useWindowValue("session", () => session.token);
  const hash = useWindowValue("hashchange", () => location.hash);
  const signIn = useAction();
  useEffect(() => {
    if (!hash.startsWith("#code=")) return;
    location.replace("#overview");
    signIn.run(() => signInWithCode(hash.slice("#code=".length)));
  }, [hash]);
  return token === null ? <SignIn action={signIn} /> : <Shell hash={hash} />;
}

render(<App />, document.body);
