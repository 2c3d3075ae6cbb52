/* global document, window, getComputedStyle */
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { launchBrowser, openPage } from '../support/browser.js';
import { newCluster, startCluster, until } from '../support/cluster.js';
import { Sites } from '../support/sites.js';

let browser;
beforeAll(async () => void (browser = await launchBrowser()));
afterAll(() => browser?.close());

const shows = (locator, text) => expect.poll(() => locator.innerText(), { timeout: 45_000 }).toMatch(text);
const refused = (status) => expect.stringContaining(`responded with a status of ${status}`);

/** `finish` checks that no request has left `url` or shown the token, and resolves to the console's errors. */
async function visit(cluster, url, options) {
  const { page, response, requests, errors } = await openPage(browser, url, options);
  onTestFinished(() => page.context().close());
  const region = (name) => page.getByRole('region', { name });
  return {
    page,
    response,
    region,
    verdict: region('Verdict').getByRole('status'),
    outcome: page.getByRole('complementary', { name: 'Outcomes' }).locator('> div').last(),
    press: (name, within = page) => within.getByRole('button', { name }).click(),
    dialog: page.getByRole('dialog'),
    /** The state of a deployment on each node. */
    cells: (name) =>
      page
        .getByRole('row')
        .filter({ has: page.getByRole('rowheader', { name, exact: true }) })
        .locator('.cell')
        .allTextContents(),
    async enterToken() {
      await page.getByRole('button', { name: 'Enter token' }).click();
      await page.getByLabel('Token', { exact: true }).fill(cluster.token);
      await page.keyboard.press('Enter');
      await page.getByRole('button', { name: 'Forget token' }).waitFor();
    },
    finish() {
      expect(requests.length).toBeGreaterThan(5);
      expect(requests.filter((each) => !each.startsWith(url) || each.includes(cluster.token))).toEqual([]);
      return errors;
    },
  };
}

/** Drops the page's long timers, so that only an event can make it look again. */
function stopPolling() {
  const { setTimeout } = window;
  window.setTimeout = (run, ms) => (ms > 1000 ? 0 : setTimeout(run, ms));
}

test('the page follows a rollout, a failure and a lost node live, and keeps its reader’s place', async () => {
  const command =
    'while [ -e hold ] && grep -q two webapps/app; do sleep 0.05; done; ! grep "<b>bad" webapps/app';
  const config = { healthCheck: { command, timeout: '30s', holdTime: 0 }, rollout: { batchSize: 1 } };
  const [cluster, a, b, c] = await startCluster(3, { app: 'one', 'site/index.html': 'one' }, config, {
    prepare: (a) => (a.config = { hooks: { beforeApply: '! grep "<b>bad" "$DEPLOYSYNC_STAGED_DIR/app"' } }),
  });
  const view = await visit(cluster, `${b.url}/`, { viewport: { width: 1200, height: 500 } });
  const { page, response, region, verdict, cells, press, dialog, outcome } = view;
  await page.addInitScript(stopPolling);
  await page.reload();
  expect(response.headers()).toMatchObject({
    'content-security-policy': expect.stringMatching(/^default-src 'none';.*frame-ancestors 'none'/),
    'x-frame-options': 'DENY',
  });
  await shows(verdict, /^Everything is deployed on all 3 nodes\.$/);
  await shows(region('Nodes'), /a master\s+In sync/);
  await shows(page.getByRole('banner'), 'Live');
  expect(await page.title()).toBe('All deployed · default · deploysync');

  // By keyboard, the reader opens the first revision, and stays on it.
  const first = region('Revisions').locator('details', { hasText: 'added app' });
  await first.locator('summary').press('Enter');
  await shows(first, /added\s+site\/index\.html/);
  const place = () =>
    first.evaluate((details) => ({
      open: details.open,
      focused: details.contains(document.activeElement),
      scrolled: window.scrollY > 0,
      inView: details.getBoundingClientRect().top < window.innerHeight,
    }));
  const kept = { open: true, focused: true, scrolled: true, inView: true };
  await page.evaluate(() => window.scrollTo(0, document.body.scrollHeight));
  expect(await place()).toEqual(kept);

  fs.writeFileSync(join(b.home, 'hold'), '');
  const deploying = a.put('app', 'two');
  await shows(verdict, 'Revision 2 is rolling out, and has passed on 1 of 3 nodes so far.');
  await shows(region('Rollout of revision 2'), /Passed\s+a\s+Checking health\s+b\s+Waiting its turn\s+c/);
  await shows(region('Nodes'), /\nb\s[^]*Server unchecked\s+Checking health\s+out of service\s+c\s/);
  expect([await cells('app'), await cells('site')]).toEqual([
    ['Deployed', 'Checking health', 'Waiting its turn'],
    ['Deployed', 'Deployed', 'Deployed'],
  ]);
  expect(await place()).toEqual(kept);
  fs.rmSync(join(b.home, 'hold'));
  await deploying;

  await a.put('app', '<b>bad</b>');
  await shows(
    verdict,
    /all 3 nodes, but revision 3 was rolled back: a: beforeApply exited with 1: <b>bad<\/b>/,
  );
  await shows(region('Revisions'), 'Rolled back');
  expect(await place()).toEqual(kept);

  // Escape changes nothing, and hands the focus back. A wrong token changes nothing either.
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await shows(dialog, /Roll back to revision 1\?[^]*changed\s+app/);
  await page.keyboard.press('Escape');
  await dialog.waitFor({ state: 'detached' });
  expect(await place()).toEqual(kept);
  await page.keyboard.press('Enter');
  await dialog.getByLabel('Token').fill('wrong');
  await press('Roll back', dialog);
  await shows(dialog.getByRole('alert'), 'The token is wrong');
  expect((await a.status()).revision.number).toBe(4);
  await dialog.getByLabel('Token').fill(cluster.token);
  await press('Roll back', dialog);
  await shows(outcome, 'Rolled back as revision 5, on 3 nodes.');
  expect([a, b, c].map((node) => node.read('app'))).toEqual(['one', 'one', 'one']);

  await press(/^site$/);
  await press('Roll back this deployment');
  await press('Roll back', dialog);
  await shows(outcome, 'Could not roll back: a: history holds no earlier healthy revision of "site"');

  await c.stop();
  await shows(verdict, 'Everything is deployed on 2 of 3 nodes, but c is unreachable');
  expect(await cells('app')).toEqual(['Deployed', 'Deployed', 'Unreachable']);
  expect(view.finish()).toEqual([refused(401), refused(404)]);
});

test('a dead server is named, and nothing that no check has seen is called healthy', async () => {
  const command = '! test -e dead || { echo "<i>no answer</i>"; false; }';
  const healthCheck = { command, timeout: '200ms', holdTime: 0, interval: '100ms' };
  const [cluster, a, b] = await startCluster(3, { app: 'one' }, undefined, {
    prepare: (...nodes) => nodes.slice(0, 2).forEach((node) => (node.config = { healthCheck })),
  });
  const { page, region, verdict, finish } = await visit(cluster, `${a.url}/`);
  await shows(region('Nodes'), /a master[^]*Server healthy\s+b[^]*Server healthy\s+c[^]*Server unchecked/);
  await a.put('app', 'two');
  await a.put('app', 'three', '?check=false');
  await shows(region('Revisions'), /Current\s+Unchecked[^]*passed on a and b\s+unchecked on c/);

  fs.writeFileSync(join(b.home, 'dead'), '');
  await shows(verdict, /^The app server of b is unhealthy: .*<i>no answer<\/i>\.$/);
  await shows(region('Nodes'), /1 unhealthy[^]*Server unhealthy\s+out of service/);
  expect(await page.title()).toBe('Server unhealthy · default · deploysync');

  const notice = 'by=<i>ann</i>&message=<i>new disk</i>';
  await a.request(`/members/b/maintenance?${notice}`, { method: 'POST' });
  await a.put('app', 'four');
  await shows(verdict, /^Everything is deployed on 2 of 3 nodes, but b is in maintenance\.$/);
  await shows(region('Nodes'), /In maintenance[^]*<i>new disk<\/i>\s+by <i>ann<\/i>/);
  await shows(region('Deployments'), /app\s+2\/3[^]*Deployed\s+In maintenance\s+Deployed/);
  expect(await page.locator('main i').count()).toBe(0);
  expect(finish()).toEqual([]);
});

test('canaries are promoted and aborted from the page, which shows a freeze and what is queued', async () => {
  const [cluster, a, b] = await startCluster(2, { shop: 'one', blog: 'one' });
  const view = await visit(cluster, `${b.url}/`);
  const { page, region, verdict, press, dialog, outcome } = view;
  await page.addInitScript(stopPolling);
  await page.reload();
  await view.enterToken();
  await a.put('shop', 'two', '?canary=1&message=<i>sale</i>');
  await a.put('blog', 'two', '?canary=1');
  const [shop, blog] = [region('Rollout of revision 2'), region('Rollout of revision 3')];
  await shows(verdict, 'Revision 2 is on a, unchecked, and waits for you to promote or abort it.');
  await shows(shop, /<i>sale<\/i>[^]*Deployed, unchecked\s+a\s+Waiting its turn\s+b/);
  await shows(blog, 'until you promote it');
  expect(await page.locator('main').innerText()).not.toMatch(/healthy|passed/i);

  const queued = a.put('shop', 'three');
  await shows(region('Queued changes'), /deploy of shop\s+from a\s+revision 2 waits for/);
  await press('Abort the deploy of shop');
  await press('Abort', dialog);
  await shows(outcome, 'Aborted the queued change.');
  expect((await queued).error.message).toContain('the status page of b aborted it');

  await a.request('/freeze?by=ann&message=<i>holidays</i>&for=3h', { method: 'POST' });
  await shows(region('Freeze'), /by ann[^]*ends in 3 h\s+<i>holidays<\/i>/);
  await press('Promote', shop);
  await press('Promote', dialog);
  await shows(outcome, 'Promoted revision 2, on 2 nodes.');
  await press('Abort', blog);
  await shows(dialog, 'go back to the earlier version of blog');
  await press('Abort', dialog);
  await shows(outcome, 'Aborted revision 3; the earlier version is on 2 nodes.');
  await cluster.converged({ shop: 'two', blog: 'one' });
  await shows(verdict, 'Everything is deployed on both nodes, but the cluster is frozen: <i>holidays</i>.');

  b.write({ blog: 'edited' });
  await shows(verdict, /^1 change is queued: .*ann has frozen the cluster/);
  await press('Abort the edit of blog');
  await press('Abort', dialog);
  await b.holds({ shop: 'two', blog: 'one' });
  await shows(region('Kept on b'), 'blog');
  expect(await page.locator('main i').count()).toBe(0);
  expect(view.finish()).toEqual([]);
});

test('on a phone, what is wrong comes first, names stay text, and held and kept content can be dealt with', async () => {
  const apps = Array.from({ length: 24 }, (_, index) => `app-${index + 10}`);
  const [cluster, a, b] = await startCluster(2, Object.fromEntries(apps.map((name) => [name, name])));
  const view = await visit(cluster, `${b.url}/`, {
    viewport: { width: 360, height: 700 },
    colorScheme: 'dark',
  });
  const { page, region, verdict, cells, press, dialog, outcome } = view;
  const grid = region('Deployments');
  const names = () => grid.getByRole('rowheader').allInnerTexts();
  await view.enterToken();
  expect(await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).toBe('rgb(17, 20, 24)');

  a.write({ 'zoo.war': 'PK\x03\x04 and no end' });
  await shows(verdict, /^zoo\.war is stuck on a: it is a zip archive without its end/);
  expect([await names(), await cells('zoo.war')]).toEqual([
    ['zoo.war', ...apps.slice(0, 19)],
    ['Stuck', 'Not there'],
  ]);
  await shows(region('Problems'), /incomplete-archive zoo\.war\s+on a/);
  const faults = await Promise.all(
    ['limit=0', 'cursor=x', `name=${'x'.repeat(256)}`].map((query) => b.get(`/grid?${query}`)),
  );
  expect(faults.map(({ error }) => error.code)).toEqual(['bad-request', 'bad-request', 'bad-request']);
  await press('Next', grid);
  await expect.poll(names, { timeout: 45_000 }).toEqual(apps.slice(19));
  await grid.getByRole('searchbox').fill('P-2');
  await expect.poll(names, { timeout: 45_000 }).toEqual(apps.slice(10, 20));
  await grid.getByRole('searchbox').fill('');
  a.remove('zoo.war');

  // A node that comes back with a removed file has it rejected and kept, so its name reaches every list.
  const odd = `<img src=x onerror=alert(1)>\x1b\n\u202e${'W'.repeat(200)}`;
  const oddPath = (node) => Buffer.concat([Buffer.from(node.path(odd)), Buffer.of(0xff)]);
  const shown = `<img src=x onerror=alert(1)>\\x1b\\x0a\\u202e${'W'.repeat(200)}\\xff`;
  fs.writeFileSync(oddPath(a), 'precious');
  await shows(grid, shown);
  await until(() => fs.existsSync(oddPath(b)));
  await cluster.inSync();
  await b.stop();
  await shows(page.getByRole('alert'), /This page has lost b: .* What it shows is stale/);
  await shows(verdict, /^As of /);
  fs.rmSync(oddPath(a));
  await until(async () => (await a.status()).content.deployments === apps.length);
  await b.start();
  await shows(region('Decisions'), `Rejected the reincarnation of ${shown}`);
  await shows(region('Kept on b'), shown);
  expect(await page.getByRole('alert').innerText()).toBe('');
  expect(await page.locator('main img').count()).toBe(0);
  expect(await page.locator('body').textContent()).not.toMatch(/[\u202e\p{Cs}]/u);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  const [download] = await Promise.all([page.waitForEvent('download'), press('Download')]);
  expect(fs.readFileSync(await download.path(), 'utf8')).toBe('precious');

  const held = apps.slice(0, 20);
  const hold = async () => {
    // While it is stopped, so that it sees them all at once.
    await a.stop();
    for (const name of held) a.remove(name);
    await a.start();
    await shows(verdict, 'a is holding 20 removals for you to approve or reject.');
  };
  await hold();
  expect(await region('Held removals').getByRole('listitem').allInnerTexts()).toEqual(held);
  expect(await cells('app-10')).toEqual(['Removal held', 'Deployed']);
  await press('Reject');
  await press('Put back', dialog);
  await shows(outcome, 'Rejected: putting 20 deployments back on a.');
  await until(() => held.every(a.has));
  await shows(verdict, /^Everything is deployed on both nodes\.$/);
  await hold();
  await press('Approve');
  await press('Remove everywhere', dialog);
  await shows(outcome, 'Approved: removing 20 deployments everywhere.');
  await expect.poll(names, { timeout: 45_000 }).toEqual(apps.slice(20));
  await until(() => !held.some(b.has));
  // The browser itself logs each connection that failed while b was stopped.
  expect(view.finish().filter((line) => !line.includes('net::ERR_'))).toEqual([]);
});

test('conflicts are resolved from the page, and a site that lags is part of the verdict', async () => {
  const sites = new Sites(newCluster, { lon: 2, nyc: 1 }, { policy: { mergePolicy: 'manual' } });
  const [one, two, far] = sites.nodes;
  await sites.send('lon', 'nyc');
  one.write({ 'site/index': 'first', other: 'first' });
  await sites.start();
  await sites.converged({ 'site/index': 'first', other: 'first' });
  await two.stop();
  one.write({ 'site/index': 'of lon1', other: 'of lon1' });
  await far.holds({ 'site/index': 'of lon1', other: 'of lon1' });
  two.write({ 'site/index': 'of lon2', other: 'of lon2' });
  await two.start();

  const view = await visit(one.cluster, `${two.url}/`);
  const { region, verdict, press, dialog, outcome } = view;
  await view.enterToken();
  await shows(verdict, 'Everything is deployed on both nodes, but 2 conflicts wait for your ruling.');
  await shows(region('Other sites'), /nyc\s+Online\s+nothing queued/);
  await press('Keep live: other');
  await press('Resolve', dialog);
  await shows(outcome, 'Resolved: the live version stays.');
  await far.stop();
  await press('Use lon2: site/index');
  await shows(dialog, 'The rest of site becomes as it was on lon2 too');
  await press('Resolve', dialog);
  await shows(outcome, /Resolved as revision \d+, on 2 nodes\./);
  expect(one.files()).toEqual({ 'site/index': 'of lon2', other: 'of lon1' });
  await shows(verdict, 'Everything is deployed on both nodes, but site nyc is unreachable.');
  await shows(region('Other sites'), /Unreachable[^]*1 item queued/);
  await shows(region('Conflicts'), /Resolved site\/index\s+lon1[^]*lon2 won/);
  expect(view.finish()).toEqual([]);
});

/** Serves `port` below /ops/, as a reverse proxy does. */
async function startPrefixProxy(port) {
  const server = createServer((incoming, answer) => {
    if (!incoming.url.startsWith('/ops/')) return answer.writeHead(404).end();
    const { method, headers, url } = incoming;
    const upstream = request({ host: '127.0.0.1', port, method, headers, path: url.slice(4) }, (reply) =>
      reply.pipe(answer.writeHead(reply.statusCode, reply.headers)),
    );
    incoming.pipe(upstream.on('error', () => answer.destroy()));
    answer.on('close', () => upstream.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}/ops/`;
}

test('on an open port, behind a prefix, it shows nothing until it has the token, which stays in its tab', async () => {
  const cluster = newCluster();
  const stores = [{ type: 'directory', path: join(cluster.root, 'backup') }];
  fs.mkdirSync(stores[0].path);
  const a = cluster.add('a').spawn({ http: '0.0.0.0:0', stores });
  const url = await startPrefixProxy(await until(() => /"http":"http:\/\/0.0.0.0:(\d+)/.exec(a.output)?.[1]));
  const { page, region, verdict, press, finish } = await visit(cluster, url);
  const field = page.getByLabel('Token', { exact: true });
  await field.fill('two words');
  await press('Unlock');
  await shows(region('Enter the token'), 'That is no token');
  await field.fill(` ${cluster.token} `);
  await press('Unlock');
  await shows(verdict, 'Nothing is deployed yet');

  await page.addInitScript(stopPolling);
  await page.reload();
  await shows(page.getByRole('banner'), 'Live');
  a.write({ app: 'one' });
  await shows(verdict, 'Everything is deployed on a, the only node.');
  await shows(region('Stores'), /Available\s+directory[^]*at revision 1/);

  const other = await page.context().newPage();
  await other.goto(url);
  await other.getByRole('heading', { name: 'Enter the token' }).waitFor();
  await press('Forget token');
  await field.waitFor();
  expect(await page.locator('body').innerText()).not.toContain('deployed');
  expect(await page.context().storageState()).toEqual({ cookies: [], origins: [] });
  expect(new Set(finish())).toEqual(new Set([refused(401)]));
});
