// For each job: ask the gateway, check the reply, store status and event in one statement.
// It is given every advantage: batching on, Node's leanest HTTP client, a prepared statement,
// no logging, and no rate limit or lease of its own.
import { createHmac } from "node:crypto";
import http from "node:http";
import { json } from "node:stream/consumers";
import { Logger, run, runMigrations } from "graphile-worker";

const [command, connectionString, gateway] = process.argv.slice(2);
const logger = new Logger(() => (level, message) => level === "error" && console.error(message));
const agent = new http.Agent({ keepAlive: true, maxSockets: 128 });

function post(path, headers, body) {
  headers = { ...headers, "x-partner-id": "sim-key", accept: "application/json" };
  return new Promise((resolve, reject) => {
    http
      .request(gateway + path, { method: "POST", agent, headers }, (reply) => resolve(json(reply)))
      .on("error", reject)
      .end(JSON.stringify(body));
  });
}

async function fetchToken() {
  const day = new Date(Date.now() + 7 * 3600e3).toISOString().slice(0, 10).replaceAll("-", "");
  const signature = createHmac("sha512", "sim-secret").update(`sim-client_sim-secret_${day}`);
  const headers = { "x-client-id": "sim-client", "x-signature": signature.digest("hex") };
  const reply = await post("/api/v1.1/access-token/b2b", headers, { grant_type: "client_credentials" });
  return `Bearer ${reply.data.access_token}`;
}

if (command === "migrate") {
  await runMigrations({ connectionString, logger });
} else {
  const authorization = await fetchToken();
  const check = async ({ id, reference, amount }, { withPgClient }) => {
    const path = "/api/v2.0/disbursement/MAIN/inquiry-status";
    const { data } = await post(path, { authorization }, { reference_number: reference });
    const paid = data.transaction_status.code === "00" && Number(data.net_amount.value) === amount;
    if (!paid || data.reference_number !== reference) throw new Error("not settled");
    const text = `with settled as (
        update payouts set status = 'success', fee = $2 where id = $1 and status = 'pending' returning id)
      insert into payout_events (payout, evidence) select id, $3 from settled`;
    const evidence = { id: data.transaction_id, status: "00", amount: data.net_amount.value };
    await withPgClient((client) => client.query({ name: "settle", text, values: [id, data.fee.value, evidence] }));
  };
  const worker = {
    connectionString,
    concurrentJobs: 128,
    maxPoolSize: 24,
    localQueue: { size: 500 },
    completeJobBatchDelay: 50,
    failJobBatchDelay: 50,
  };
  await (await run({ logger, taskList: { check }, preset: { worker } })).promise;
}
