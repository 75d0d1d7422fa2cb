import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { convertFiles } from '../../../src/cli/convert/index.js';
import { checkHttpInput } from '../../../src/tasks/http/input.js';
import { describeWith } from '../../support/programs.js';
import { runCommand, startService } from '../../support/service.js';
import { objectsIn, run, startTarget } from '../../api/kubernetes/rig.js';

const SHOP = join(import.meta.dirname, 'cronjobs/shop.yaml');
const env = [
  { name: 'TOKEN', valueFrom: { secretKeyRef: { name: 'api', key: 'token' } } },
  { name: 'HOST', value: 'billing.test' },
  { name: 'URL', value: 'https://$(HOST)/close' },
  { name: 'SITE', valueFrom: { configMapKeyRef: { name: 'sites', key: 'main' } } },
];

const sh = (script) => ({ command: ['sh', '-c', script] });
const convertText = (text) => convertFiles([{ file: 'a.yaml', bytes: Buffer.from(text) }]);

function cronJobOf(container, { pod, job, spec } = {}) {
  const containers = [{ name: 'main', image: 'curlimages/curl:8', env, ...container }];
  const jobTemplate = { spec: { ...job, template: { spec: { containers, ...pod } } } };
  return {
    apiVersion: 'batch/v1',
    kind: 'CronJob',
    metadata: { name: 'a' },
    spec: { schedule: '@daily', jobTemplate, ...spec },
  };
}

function converted(container, rest) {
  const { yaml, notes } = convertText(JSON.stringify(cronJobOf(container, rest)));
  const { spec } = parse(yaml, { version: '1.1' });
  if (spec.job.task === 'http') checkHttpInput(spec.job.input);
  return { ...spec, notes: notes.join('\n') };
}

describe('roadcrew convert', () => {
  it('prints a Schedule for each CronJob, and its notes on stderr', async () => {
    const { code, stdout, stderr } = await runCommand(['convert', '-'], { input: readFileSync(SHOP) });
    const [close, backup] = objectsIn(stdout);
    expect(code).toBe(0);
    expect(close).toEqual({
      ...{ apiVersion: 'roadcrew.dev/v1alpha1', kind: 'Schedule', metadata: { name: 'close-day', namespace: 'shop' } },
      spec: {
        ...{ cron: '30 2 * * *', timezone: 'Europe/Paris', overlap: 'skip', catchUpWindow: '5m', paused: true },
        job: {
          task: 'http',
          input: {
            url: 'http://billing.shop.svc/close',
            method: 'POST',
            headers: { Authorization: { secret: 'shop.billing.token', prefix: 'Bearer ' } },
            expect: ['2xx', '3xx'],
          },
          timeout: '1m30s',
          retry: { attempts: 3, delay: '10s', maxDelay: '6m' },
        },
      },
    });
    expect(backup.spec).toMatchObject({
      overlap: 'allow',
      job: { task: 'kubernetes.job', input: { template: 'shop/backup' } },
    });
    expect(stderr).toContain(
      'secrets: { shop.billing.token: { env: SECRET_SHOP_BILLING_TOKEN, hosts: ["billing.shop.svc"] } }',
    );
    expect(stderr).toContain('shop/backup: It stays a Kubernetes Job: it runs pg_dump, not curl or wget.');
  });

  const url = 'https://billing.test/close';
  const bearer = { url, headers: { Authorization: { secret: 'api.token', prefix: 'Bearer ' } } };
  it.each([
    [{ args: ['-fsSL', '$(URL)'] }, { url }],
    [{ args: ['curl', '-fL', '--url', url] }, { url }],
    [{ args: ['-fLH', 'Authorization: Bearer $(TOKEN)', url] }, bearer],
    [{ command: ['/usr/bin/curl'], args: ['-fL', '--oauth2-bearer', '$(TOKEN)', url] }, bearer],
    [sh('curl -fL -H "Authorization: Bearer ${TOKEN}" $URL >/dev/null 2>&1 || exit 1'), bearer],
    [sh("# Close the day\nexec curl -fL -H 'Authorization: Bearer $(TOKEN)' https://$HOST/close;"), bearer],
    [
      { image: 'busybox:1.37', args: ['/bin/sh', '-ec', 'wget -qO- --header="Authorization: Bearer $TOKEN" "$URL"'] },
      bearer,
    ],
    [sh('curl -fL billing.test:8080/a?b=1'), { url: 'http://billing.test:8080/a?b=1' }],
    [sh('curl -fLI "$URL"'), { url, method: 'HEAD' }],
    [sh('curl -fL -H "X-Flag: no" "$URL"'), { url, headers: { 'X-Flag': 'no' } }],
    [sh('curl -s $URL'), { url, expect: ['2xx', '3xx', '4xx', '5xx'] }],
  ])('makes an http job of %j', (container, input) => {
    expect(converted(container).job.input).toEqual(input);
  });

  it.each([
    [sh('curl $URL | jq .'), /uses the shell's "\|"/],
    [sh('curl $URL?a=1&b=2'), /uses the shell's "&"/],
    [sh('curl $URL || true'), /uses the shell's "\|"/],
    [sh('curl $URL && curl $URL'), /2 commands/],
    [sh('curl $URL $URL'), /2 URLs/],
    [sh('curl "$URL/$(date +%F)"'), /computes a value/],
    [sh('curl "$URL/${DAY:-1}"'), /computes a value/],
    [sh('curl "$URL/`date`"'), /runs a `command`/],
    [sh('curl "$URL'), /unclosed quote/],
    [sh('curl $SITE'), /uses \$SITE, whose value is not in the manifest/],
    [sh('curl "$URL?key=$TOKEN"'), /secret in \$TOKEN is used in the URL/],
    [sh('curl --data-urlencode "k=$TOKEN" $URL'), /secret in \$TOKEN is used in the body/],
    [sh('curl -H "X-Key: $TOKEN-1" $URL'), /only to end a header/],
    [{ args: ['-H', 'Authorization: Bearer $TOKEN', url] }, /no shell expands \$TOKEN/],
    [{ args: ['$(ELSEWHERE)'], envFrom: [{ secretRef: { name: 'a' } }] }, /uses \$ELSEWHERE/],
    [sh('curl -k $URL'), /nothing like curl's -k/],
    [sh('curl -d @body.json $URL'), /reads the file body.json/],
    [sh('curl -o /data/report $URL'), /saves the answer/],
    [sh('curl "$URL/[1-3]"'), /several requests/],
    [sh('curl -H Accept: $URL'), /cannot send the header "Accept"/],
    [sh('curl ftp.example.test/a'), /not an http or https URL/],
    [{ args: [url], env: [{ name: 'https_proxy', value: 'proxy:3128' }] }, /uses https_proxy/],
    [{ args: [url], volumeMounts: [{ name: 'ca' }] }, /mounted volume/],
    [{ image: 'shop/tools', args: ['curl', url] }, /entry point of the image shop\/tools/],
    [{ command: ['a\nkind: Secret'] }, /runs a kind: Secret, not curl/],
  ])('does not guess at %j', (container, why) => {
    const { job, notes } = converted(container);
    expect([job.task, notes]).toEqual(['kubernetes.job', expect.stringMatching(why)]);
  });

  it('carries over policies, deadlines and retries', () => {
    const spec = { concurrencyPolicy: 'Replace', startingDeadlineSeconds: 0 };
    const job = { backoffLimit: 0, activeDeadlineSeconds: 20 };
    expect(converted(sh('curl -fm30 --retry 3 --retry-delay 5 $URL'), { spec, job })).toMatchObject({
      ...{ overlap: 'replace', catchUp: 'none' },
      job: { timeout: '20s', retry: { attempts: 4, backoff: 'fixed', delay: '5s' } },
    });
    expect(converted(sh('curl $URL')).job.retry.attempts).toBe(7);
    const pod = { initContainers: [{ name: 'first' }] };
    expect(converted(sh('curl $URL'), { job, pod }).job).toMatchObject({ task: 'kubernetes.job', timeout: '2m20s' });
  });

  it("reads kubectl's lists, and skips other kinds", () => {
    const listed = { ...cronJobOf({ args: ['-f', url] }), status: {} };
    Object.assign(listed.metadata, { uid: '1', resourceVersion: '2' });
    const { yaml, notes } = convertText(JSON.stringify({ kind: 'List', items: [{ kind: 'Service' }, listed] }));
    expect(parse(yaml).metadata).toEqual({ name: 'a' });
    expect(notes).toEqual([expect.stringMatching(/^skipped a.yaml:1:\d+: "Service" is not a CronJob/)]);
  });

  it.each([
    ["'30 2 * * *'", "'0 0 32 2 *'", /^a.yaml:7:3: spec.schedule: /],
    ["'30 2 * * *'", "'0 30 2 * * *'", /^a.yaml:7:3: spec.schedule: .*five fields/],
    ['Europe/Paris', 'Mars/Olympus', /^a.yaml:8:3: spec.timeZone: /],
    ['suspend:', 'suspended:', /^a.yaml:10:3: spec.suspended: .*did you mean suspend/],
    ['name: backup', 'name: close-day', /shop\/close-day is there twice/],
    ['CronJob', 'CornJob', /^a.yaml:2:1: kind: .*did you mean CronJob/],
    [/CronJob/g, 'Job', /there is no CronJob in a.yaml/],
  ])('names the fault when %s becomes %s', (right, wrong, message) => {
    expect(() => convertText(readFileSync(SHOP, 'utf8').replace(right, wrong))).toThrow(message);
  });
});

describeWith(['curl', 'wget', 'sh'], 'a converted command sends what the command itself sends', () => {
  it.each([
    `curl -fsS -XPUT -H 'X-Note:  a "b"  c' -d a=1 -d 'b=$2' TARGET/put`,
    `curl -s --json '{"a": [1, "é"]}' -A 'cron/1' http://TARGET/json`,
    `curl -sG -d a=1 --data-urlencode 'q=x y&é!' "TARGET/find?z=1"`,
    `curl -sG -d a=1 'TARGET/find#tab?z=1'`,
    `curl -s -H "content-type: text/csv" --data-binary "a,\\"b\\"\n\\c\\\\" TARGET/a\\+b`,
    `curl -s -X POST TARGET`,
    `wget -q -O /dev/null --post-data='a=1&b=2' --header 'X-Note: hi' TARGET/form`,
  ])('%s', async (line) => {
    const [target, { crew }] = await Promise.all([startTarget(), startService()]);
    const script = line.replace('TARGET', target.host);
    await run('sh', ['-c', script], { env: { PATH: process.env.PATH } });
    await (await crew.enqueue('http', converted(sh(script)).job.input)).result();
    const [real, ours] = target.requests.map(({ headers, ...rest }) => ({
      ...rest,
      // Versions of curl differ in the case of their escapes.
      url: rest.url.toLowerCase(),
      ...{ type: headers['content-type'], note: headers['x-note'], isOwnAgent: headers['user-agent'] === 'cron/1' },
    }));
    expect(ours).toEqual(real);
  });
});
