import { useCallback, useEffect, useState } from "preact/hooks";
import { messageOf } from "../src/base/errors.ts";
import { type Input, type JsonOperation, type Operation, type Output, requestFor } from "../src/node/admin/api.ts";

const TOKEN_KEY = "edged.token";

/** The token lives as long as the tab, and is sent only as a header, so no other page can make the browser use it. */
export const session = {
  get token(): string | null {
    return sessionStorage.getItem(TOKEN_KEY);
  },
  set token(token: string | null) {
    if (token === null) sessionStorage.removeItem(TOKEN_KEY);
    else sessionStorage.setItem(TOKEN_KEY, token);
    dispatchEvent(new Event("session"));
  },
};

/** Paths are relative, so that the dashboard also works under a prefix of a proxy. */
async function send(path: string, init: RequestInit): Promise<Response> {
  const response = await fetch(`.${path}`, init).catch(() => Promise.reject(new Error("The node cannot be reached.")));
  if (response.ok) return response;
  if (response.status === 401) session.token = null;
  const { error } = await response.json().catch(() => ({ error: `The node answered ${response.status}.` }));
  throw new Error(error);
}

export function open<Name extends Operation>(
  name: Name,
  input: Input<Name>,
  init: RequestInit = {},
): Promise<Response> {
  const { method, path, json } = requestFor(name, input);
  return send(path, { method, body: json, headers: { authorization: `Bearer ${session.token}` }, ...init });
}

export async function call<Name extends JsonOperation>(
  name: Name,
  input: Input<Name>,
  body?: BodyInit,
): Promise<Output<Name>> {
  return (await open(name, input, body === undefined ? {} : { body })).json();
}

export async function signInWithCode(code: string): Promise<void> {
  session.token = (await (await send("/session", { method: "POST", body: JSON.stringify({ code }) })).json()).token;
}

export async function signInWithToken(token: string): Promise<void> {
  await open("status", {}, { headers: { authorization: `Bearer ${token}` } });
  session.token = token;
}

export interface Polled<T> {
  data: T | undefined;
  error: string | undefined;
  refresh(): void;
}

/** Asks again `intervalMs` after each answer, while the tab is in view. */
export function usePoll<Name extends JsonOperation>(
  name: Name,
  input: Input<Name>,
  intervalMs: number,
): Polled<Output<Name>> {
  const question = JSON.stringify([name, input]);
  const [state, setState] = useState<{ question: string; data?: Output<Name>; error?: string }>({ question });
  const [round, setRound] = useState(0);
  useEffect(() => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let current = true;
    const ask = async (): Promise<void> => {
      try {
        const data = document.hidden ? undefined : await call(name, input);
        if (current && data) setState({ question, data });
      } catch (error) {
        if (current)
          setState((old) => ({
            question,
            data: old.question === question ? old.data : undefined,
            error: messageOf(error),
          }));
      }
      if (current) timer = setTimeout(ask, intervalMs);
    };
    void ask();
    return () => {
      current = false;
      clearTimeout(timer);
    };
  }, [question, round]);
  const { data, error } = state.question === question ? state : { data: undefined, error: undefined };
  return { data, error, refresh: useCallback(() => setRound((count) => count + 1), []) };
}

export interface Action {
  busy: boolean;
  error: string | undefined;
  run(task: () => Promise<unknown>): void;
}

export function useAction(): Action {
  const [state, setState] = useState<{ busy: boolean; error: string | undefined }>({ busy: false, error: undefined });
  const run = (task: () => Promise<unknown>): void => {
    setState({ busy: true, error: undefined });
    task().then(
      () => setState({ busy: false, error: undefined }),
      (error) => setState({ busy: false, error: messageOf(error) }),
    );
  };
  return { ...state, run };
}
