"""Prints PyJWT's keys, and a token with the claims in argv[1] for each algorithm."""

import json
import sys

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

RSA = rsa.generate_private_key(65537, 2048)
KEYS = {f"{family}{size}": RSA for family in ("RS", "PS") for size in (256, 384, 512)}
KEYS |= {
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
    "ES512": ec.generate_private_key(ec.SECP521R1()),
    "ES256K": ec.generate_private_key(ec.SECP256K1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}

keys, tokens = [], {}
for name, key in KEYS.items():
    public = jwt.get_algorithm_by_name(name).to_jwk(key.public_key(), as_dict=True)
    keys.append(public | {"kid": name, "use": "jwt-svid"})
    tokens[name] = jwt.encode(json.loads(sys.argv[1]), key, name, headers={"kid": name})
print(json.dumps({"keys": keys, "tokens": tokens}))
