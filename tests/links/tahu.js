// One request a line: {"decode": HEX} gives the payload as JSON, and {"encode": PAYLOAD} gives hex.
const codec = require("sparkplug-payload").get("spBv1.0");
const plain = (_, value) => (value && value.toNumber ? value.toNumber() : value);

require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const { decode, encode } = JSON.parse(line);
  const answer = encode
    ? Buffer.from(codec.encodePayload(encode)).toString("hex")
    : codec.decodePayload(Buffer.from(decode, "hex"));
  console.log(JSON.stringify(answer, plain));
});
