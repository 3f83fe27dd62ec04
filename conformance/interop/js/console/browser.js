import assert from 'node:assert/strict';
import axe from 'axe-core';
import { chromium } from 'playwright-core';

export const world = JSON.parse(process.env.WORLD);

export const browser = await chromium.launch({
  executablePath: world.chromium,
  args: ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
});

/** Calls a node, by default as its administrator. */
export async function api(node, route, body, key = node.AdminKey, headers = {}) {
  const [method, path] = route.split(' ');
  const res = await fetch(node.URL + path, { method, headers: { 'x-api-key': key, ...headers }, body: JSON.stringify(body) });
  const text = await res.text();
  assert.ok(res.ok, `${route}: ${text}`);
  return text && JSON.parse(text);
}

/** Opens a page in a profile of its own. Its faults are all that it logs as an error, throws, or asks of another origin. */
export async function open(url) {
  const page = await (await browser.newContext({ viewport: { width: 1280, height: 800 }, reducedMotion: 'reduce' })).newPage();
  const { origin } = new URL(url);
  const here = () => page.url().startsWith(origin);
  page.setDefaultTimeout(30_000);
  page.faults = [];
  page.loads = 0;
  page.on('load', () => page.loads++);
  page.on('console', (message) => here() && message.type() === 'error' && page.faults.push(message.text()));
  page.on('pageerror', (error) => page.faults.push(error.stack));
  page.on('dialog', (dialog) => page.faults.push(`a script opened ${dialog.message()}`) && dialog.dismiss());
  page.on('request', (r) => here() && !r.isNavigationRequest() && !r.url().startsWith(origin) && page.faults.push(`it fetched ${r.url()}`));
  await page.goto(url);
  return page;
}

export const see = (within, text) => within.getByText(text).first().waitFor();

export const press = (within, name) => within.getByRole('button', { name }).first().click();

export async function go(page, name) {
  await page.getByRole('navigation').getByRole('link', { name }).click();
  await page.getByRole('heading', { level: 1, name }).waitFor();
}

const looks = [
  { colorScheme: 'light', width: 1280 },
  { colorScheme: 'dark', width: 375 },
  ...(world.screenshots
    ? [
        { colorScheme: 'dark', width: 1280 },
        { colorScheme: 'light', width: 375 },
      ]
    : []),
];

/** Requires the page to be accessible, to fit its window, and to hold no element that a stranger wrote. */
export async function inspect(page, name) {
  if (!(await page.evaluate(() => 'axe' in window))) await page.evaluate(axe.source);
  for (const { colorScheme, width } of looks) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    await page.evaluate(() => dispatchEvent(new Event('waypost:redraw')));
    if (world.screenshots)
      await page.screenshot({ path: `${world.screenshots}/${name}-${width}-${colorScheme}.png`, fullPage: name !== 'reference' });
    const { violations } = await page.evaluate(() => window.axe.run({ resultTypes: ['violations'], preload: false }));
    const serious = violations
      .filter((v) => ['serious', 'critical'].includes(v.impact))
      .map((v) => `${v.id}: ${v.nodes[0].html} ${v.nodes[0].failureSummary}`);
    assert.deepEqual(serious, [], `${name}, ${colorScheme}, ${width} wide`);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is wider than ${width}`);
  }
  await page.emulateMedia({ colorScheme: 'light' });
  await page.setViewportSize({ width: 1280, height: 800 });
  assert.equal(await page.locator('img[src="x"], blink').count(), 0, name);
  assert.deepEqual(page.faults, [], name);
}
