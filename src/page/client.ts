const READ_MS = 5_000;
/** Several clusters may stand behind one proxy. */
const TOKEN_KEY = `deploysync token ${location.pathname}`;

/** The node, or a proxy before it, answered with an error. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly body: object | null,
  ) {
    super(message);
  }
}

export const isUnauthorized = (error: unknown): boolean => error instanceof Refusal && error.status === 401;

interface Options {
  readonly body?: object;
  readonly method?: 'GET' | 'POST';
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
  readonly token?: string;
}

async function refusalOf(response: Response): Promise<Refusal> {
  const body = (await response.json().catch(() => null)) as { error?: { message?: unknown } } | null;
  const message = body?.error?.message;
  const { status } = response;
  return new Refusal(status, typeof message === 'string' ? message : `the answer was HTTP ${status}`, body);
}

/** A browser may forbid storage. The token then lasts until the page is left. */
function inStorage<Result>(use: (storage: Storage) => Result): Result | null {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

/** The node's HTTP API. Paths are relative, so the page works under any prefix. */
export class Client {
  #token = inStorage((storage) => storage.getItem(TOKEN_KEY));

  get hasToken(): boolean {
    return this.#token !== null;
  }

  /** Keeps the token for this tab, if the node takes it. */
  async unlock(given: string): Promise<void> {
    const token = given.trim();
    if (!/^[!-~]{1,1000}$/.test(token))
      throw new Error('that is no token; paste the one line that "deploysync token" prints');
    await this.json('access', { token });
    this.#token = token;
    inStorage((storage) => storage.setItem(TOKEN_KEY, token));
  }

  forgetToken(): void {
    this.#token = null;
    inStorage((storage) => storage.removeItem(TOKEN_KEY));
  }

  async request(path: string, { body, method, timeoutMs = READ_MS, signal, token }: Options = {}) {
    const sent = token ?? this.#token;
    const headers = new Headers(sent === null ? {} : { Authorization: `Bearer ${sent}` });
    if (body) headers.set('Content-Type', 'application/json');
    const response = await fetch(path, {
      method,
      headers,
      body: body && JSON.stringify(body),
      signal: signal ?? AbortSignal.timeout(timeoutMs),
    }).catch((error: unknown) => {
      const late = error instanceof DOMException && error.name === 'TimeoutError';
      throw new Error(
        late ? `the node did not answer in ${timeoutMs / 1000} s` : 'the node cannot be reached',
      );
    });
    if (response.status === 401 && sent === this.#token) this.forgetToken();
    if (!response.ok) throw await refusalOf(response);
    return response;
  }

  async json<Body>(path: string, options?: Options): Promise<Body> {
    return (await this.request(path, options)).json() as Promise<Body>;
  }
}
