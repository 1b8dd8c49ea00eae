// Worker threads, compiled code, a child process, and a WebAssembly trap, which V8 takes as SIGSEGV.
const { Worker, isMainThread, parentPort } = require("node:worker_threads");
const { execFileSync } = require("node:child_process");

function churn() {
  let sum = 0;
  for (let i = 0; i < 300000; i++) sum += JSON.stringify({ i }).length;
  return sum;
}

function readPastMemory() {
  const hex = "0061736d010000000105016000017f030201000503010001070501016600000a09010700417f2802000b";
  try {
    return new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(hex, "hex"))).exports.f();
  } catch (error) {
    return error.name;
  }
}

if (isMainThread) {
  const work = () => new Promise((resolve) => new Worker(__filename).on("message", resolve));
  Promise.all([work(), work()]).then((sums) => {
    console.log(sums, churn(), readPastMemory(), execFileSync("echo", ["child"]).toString());
  });
} else {
  parentPort.postMessage(churn());
}
