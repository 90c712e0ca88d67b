import { useState } from 'preact/hooks';
import { keepToken, request } from './api.ts';

export function SignIn() {
  const [error, setError] = useState('');
  const submit = (event: Event) => {
    event.preventDefault();
    const given = String(new FormData(event.target as HTMLFormElement).get('token')).trim();
    request('GET', { view: 'summary' }, given).then(
      () => keepToken(given),
      (failure: Error) => setError(failure.message),
    );
  };
  return (
    <main class="sign-in">
      <form class="card" onSubmit={submit}>
        <h1 class="brand">taskager</h1>
        <label>
          Token
          <input name="token" type="password" autocomplete="current-password" required />
        </label>
        {error && (
          <p class="notice bad" role="alert">
            {error}
          </p>
        )}
        <button type="submit" class="primary">
          Sign in
        </button>
        <p class="muted">Give the token that this dashboard was started with.</p>
      </form>
    </main>
  );
}
