//! Gives Axess and the crate `jsonwebtoken` the same keys and tokens, good and damaged, and compares their answers.
//!
//! They must agree, except as [`Difference`] lists. Each listed difference must occur, so that the list stays true.

use std::time::{Duration, SystemTime};

use aws_lc_rs::{
    encoding::AsDer,
    rsa::{KeyPair as RsaKeyPair, KeySize},
    signature::{
        ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair,
    },
};
use axess::token::{TokenIssuer, Tokens};
use axess_testkit::TestIssuer;
use axum::Router;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use fastrand::Rng;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, jwk::Jwk};
use serde_json::{Value, json};

use crate::support::*;

const LEEWAY_SECONDS: u64 = 300;
const RANDOM_TOKENS_FOR_EACH_SIGNER: usize = 90;

/// Each way in which Axess means to answer otherwise than jsonwebtoken, with the reason.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Difference {
    /// A proxy could read the first of two members, and Axess the second.
    RefusesRepeatedMember,
    /// `typ` keeps another kind of JWT from passing for an access token (RFC 8725, section 3.11).
    RefusesOtherType,
    /// Axess implements no critical extension. jsonwebtoken knows `b64`.
    RefusesEveryCriticalExtension,
    /// Axess selects the key by `kid`. jsonwebtoken leaves that to its caller.
    RefusesUnknownKeyId,
    /// `iss` is one string (RFC 7519, section 4.1.1), and it selects the keys.
    RefusesListOfIssuers,
    /// An empty subject names no workload.
    RefusesEmptySubject,
    /// An ID token says who has logged in, and gives no access to an API.
    RefusesIdToken,
    /// A bound token needs its certificate. jsonwebtoken does not read `cnf`.
    RefusesBoundTokenAlone,
    /// A key's `use`, `key_ops` and `alg` limit what it verifies (RFC 7517, section 4). jsonwebtoken ignores them.
    RefusesKeyForOtherPurpose,
    /// Whoever can verify with a shared secret can sign with it too.
    RefusesSharedSecret,
    /// Serializers write `null` for a claim that is not set.
    AdmitsNullAsAbsent,
    /// RFC 7519, section 2, allows any JSON number as a time. jsonwebtoken needs one that fits a `u64`.
    AdmitsAnyNumberAsTime,
    /// Axess never reads `jku`, `jwk`, `x5u` or `x5c`, so their types cannot matter.
    AdmitsMalformedUnusedHeader,
    /// RFC 9864 gives EdDSA with this curve the name `Ed25519`.
    AdmitsEd25519ByName,
    /// Some issuers publish keys with base64's padding, which has only one meaning.
    AdmitsPaddedKey,
}

impl Difference {
    /// Each difference, the side that refuses, and a part of that side's error.
    const ALL: [(Self, Side, &str); 15] = [
        (Self::RefusesRepeatedMember, Side::Axess, "is repeated"),
        (Self::RefusesOtherType, Side::Axess, "expected a typ of"),
        (Self::RefusesEveryCriticalExtension, Side::Axess, "supports no critical extension"),
        (Self::RefusesUnknownKeyId, Side::Axess, "has no key for the kid"),
        (Self::RefusesListOfIssuers, Side::Axess, "`iss` is not a string"),
        (Self::RefusesEmptySubject, Side::Axess, "it has no `sub`"),
        (Self::RefusesIdToken, Side::Axess, "it has an ID token's"),
        (Self::RefusesBoundTokenAlone, Side::Axess, "binding_mismatch"),
        (Self::RefusesKeyForOtherPurpose, Side::Axess, "no usable signing key"),
        (Self::RefusesSharedSecret, Side::Axess, "its `kty` is missing or unsupported"),
        (Self::AdmitsNullAsAbsent, Side::Jsonwebtoken, "InvalidClaimFormat"),
        (Self::AdmitsAnyNumberAsTime, Side::Jsonwebtoken, "InvalidClaimFormat"),
        (Self::AdmitsMalformedUnusedHeader, Side::Jsonwebtoken, "invalid type"),
        (Self::AdmitsEd25519ByName, Side::Jsonwebtoken, "unknown variant `Ed25519`"),
        (Self::AdmitsPaddedKey, Side::Jsonwebtoken, "Base64"),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Side {
    Axess,
    Jsonwebtoken,
}

#[derive(Clone, Copy, Debug)]
enum Expected {
    BothAdmit,
    /// The text is a part of Axess's refusal.
    BothRefuse(&'static str),
    Differ(Difference),
    /// For random damage. Only a named case may show Axess admitting what jsonwebtoken refuses.
    AgreeOrAxessIsStricter,
}

use Difference::*;
use Expected::*;

/// The subject of an admitted token, or why it was refused.
type Verdict = Result<String, String>;

enum Signer {
    Jsonwebtoken(Algorithm, EncodingKey),
    TestKit(TestIssuer),
}

impl Signer {
    /// One for each algorithm that both verifiers have, and the test kit.
    fn all() -> Vec<Self> {
        use Algorithm::*;
        // jsonwebtoken takes an RSA key as PKCS #1, which follows a fixed prefix in PKCS #8.
        const PKCS8_PREFIX_BYTES: usize = 26;
        let pkcs8 = RsaKeyPair::generate(KeySize::Rsa2048).unwrap().as_der().unwrap();
        let rsa = EncodingKey::from_rsa_der(&pkcs8.as_ref()[PKCS8_PREFIX_BYTES..]);
        let ecdsa = |curve| {
            EncodingKey::from_ec_der(EcdsaKeyPair::generate(curve).unwrap().to_pkcs8v1().unwrap().as_ref())
        };
        let ed25519 =
            EncodingKey::from_ed_der(Ed25519KeyPair::generate().unwrap().to_pkcs8v1().unwrap().as_ref());
        let mut signers = Vec::from(
            [RS256, RS384, RS512, PS256, PS384, PS512].map(|alg| Self::Jsonwebtoken(alg, rsa.clone())),
        );
        signers.extend([
            Self::Jsonwebtoken(ES256, ecdsa(&ECDSA_P256_SHA256_FIXED_SIGNING)),
            Self::Jsonwebtoken(ES384, ecdsa(&ECDSA_P384_SHA384_FIXED_SIGNING)),
            Self::Jsonwebtoken(EdDSA, ed25519),
            Self::TestKit(TestIssuer::new(ISSUER)),
        ]);
        signers
    }

    fn algorithm(&self) -> Algorithm {
        match self {
            Self::Jsonwebtoken(algorithm, _) => *algorithm,
            Self::TestKit(_) => Algorithm::ES256,
        }
    }

    /// It names no `alg`, so an RSA key serves all six algorithms.
    fn jwk(&self) -> Value {
        let jwk = match self {
            Self::Jsonwebtoken(algorithm, key) => json!(Jwk::from_encoding_key(key, *algorithm).unwrap()),
            Self::TestKit(issuer) => serde_json::from_str::<Value>(&issuer.jwks()).unwrap()["keys"][0].take(),
        };
        without(merged(jwk, json!({ "kid": "key" })), "alg")
    }

    fn header(&self) -> Value {
        json!({ "alg": self.algorithm(), "kid": "key", "typ": "JWT" })
    }

    /// A token as this signer's users make one.
    fn ordinary_token(&self) -> String {
        match self {
            Self::Jsonwebtoken(algorithm, key) => {
                jsonwebtoken::encode(&Header::new(*algorithm), &claims(), key).unwrap()
            }
            Self::TestKit(issuer) => issuer.token("job", API).header("kid", "key").sign(),
        }
    }

    /// Signs any text, so that a fault in it is not hidden behind a bad signature.
    fn sign(&self, header: impl ToString, claims: impl ToString) -> String {
        let (header, claims) = (header.to_string(), claims.to_string());
        match self {
            Self::Jsonwebtoken(algorithm, key) => {
                let signed = format!("{}.{}", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(claims));
                format!(
                    "{signed}.{}",
                    jsonwebtoken::crypto::sign(signed.as_bytes(), key, *algorithm).unwrap()
                )
            }
            Self::TestKit(issuer) => issuer.sign_raw(&header, &claims),
        }
    }
}

/// Both verifiers, with the same demands, and the differences that they have shown.
struct Comparison {
    world: World,
    /// Axess with the last key that was used. Most cases share one, and a start is slow in a debug build.
    started: Option<(Value, Router)>,
    seen: Vec<Difference>,
    failures: Vec<String>,
}

impl Comparison {
    fn start_axess(&mut self, jwk: &Value) -> Result<Router, String> {
        if let Some((_, app)) = self.started.as_ref().filter(|(key, _)| key == jwk) {
            return Ok(app.clone());
        }
        let issuer = TokenIssuer::new(ISSUER, API).jwks(json!({ "keys": [jwk] }).to_string());
        let tokens = Tokens::new().issuer(issuer.leeway(Duration::from_secs(LEEWAY_SECONDS)));
        let axess = self.world.stack().tokens(tokens).build().map_err(|error| error.to_string())?;
        Ok(self.started.insert((jwk.clone(), guarded(axess.layer()))).1.clone())
    }

    async fn ask_axess(&mut self, jwk: &Value, token: &str) -> Verdict {
        // jsonwebtoken reads the real clock.
        self.world.clock.set(SystemTime::now());
        let seen = send(&self.start_axess(jwk)?, bearer(token)).await;
        match seen.body["token"]["subject"].as_str() {
            Some(subject) => Ok(subject.to_owned()),
            None => Err(format!("{}: {}", seen.reason, seen.detail)),
        }
    }

    async fn check(&mut self, case: &str, jwk: &Value, token: &str, expected: Expected) {
        let (ours, theirs) = (self.ask_axess(jwk, token).await, ask_jsonwebtoken(jwk, token));
        let refusal = match (&ours, &theirs) {
            (Err(error), Ok(_)) => Some((Side::Axess, error)),
            (Ok(_), Err(error)) => Some((Side::Jsonwebtoken, error)),
            (Ok(_), Ok(_)) | (Err(_), Err(_)) => None,
        };
        let mut explanations = Difference::ALL.into_iter().filter(|(_, side, part)| {
            refusal.is_some_and(|(refuser, error)| refuser == *side && error.contains(part))
        });
        let both_admit = ours.is_ok() && ours == theirs;
        let both_refuse = |part| theirs.is_err() && ours.as_ref().is_err_and(|error| error.contains(part));
        let is_as_expected = match expected {
            BothAdmit => both_admit,
            BothRefuse(part) => both_refuse(part),
            Differ(difference) => explanations.any(|(listed, ..)| listed == difference),
            AgreeOrAxessIsStricter => {
                both_admit || both_refuse("") || explanations.any(|(_, side, _)| side == Side::Axess)
            }
        };
        if !is_as_expected {
            self.failures
                .push(format!("{case}: expected {expected:?}; Axess {ours:?}, jsonwebtoken {theirs:?}"));
        } else if let Differ(difference) = expected {
            self.seen.push(difference);
        }
    }
}

fn ask_jsonwebtoken(jwk: &Value, token: &str) -> Verdict {
    let jwk: Jwk = serde_json::from_value(jwk.clone()).map_err(|error| error.to_string())?;
    let key = DecodingKey::from_jwk(&jwk).map_err(|error| format!("{error:?}"))?;
    let mut validation = Validation::new_for_family(key.family());
    validation.set_issuer(&[ISSUER]);
    validation.set_audience(&[API]);
    validation.set_required_spec_claims(&["iss", "sub", "aud", "exp"]);
    (validation.leeway, validation.validate_nbf) = (LEEWAY_SECONDS, true);
    let data =
        jsonwebtoken::decode::<Value>(token, &key, &validation).map_err(|error| format!("{error:?}"))?;
    Ok(data.claims["sub"].as_str().unwrap().to_owned())
}

/// Its times are fixed, in 2001 and 2100, so that the seed decides all of the random damage.
fn claims() -> Value {
    json!({ "iss": ISSUER, "sub": "job", "aud": API, "nbf": 1_000_000_000, "exp": 4_102_444_800_u64 })
}

fn without(mut object: Value, name: &str) -> Value {
    object.as_object_mut().unwrap().remove(name);
    object
}

/// The text of `object`, with `members` written before its own.
fn preceded_by(members: &str, object: &Value) -> String {
    object.to_string().replacen('{', &format!("{{{members},"), 1)
}

fn changes_of_claims() -> Vec<(Value, Expected)> {
    let now = jsonwebtoken::get_current_timestamp();
    // The two read the clock at different moments, so these keep well away from the end of the leeway.
    let (within, beyond) = (LEEWAY_SECONDS / 2, LEEWAY_SECONDS * 2);
    vec![
        (json!({}), BothAdmit),
        (json!({ "exp": now - within }), BothAdmit),
        (json!({ "exp": now - beyond }), BothRefuse("token_expired")),
        (json!({ "exp": 4_102_444_800.5 }), BothAdmit),
        (json!({ "exp": 0 }), BothRefuse("token_expired")),
        (json!({ "exp": -1 }), BothRefuse("token_expired")),
        (json!({ "exp": "4102444800" }), BothRefuse("`exp` is not a number")),
        (json!({ "exp": null }), BothRefuse("it has no `exp`")),
        (json!({ "nbf": now + within }), BothAdmit),
        (json!({ "nbf": now + beyond }), BothRefuse("is not valid before")),
        (json!({ "nbf": 1e30 }), BothRefuse("is not valid before")),
        (json!({ "nbf": "0" }), BothRefuse("`nbf` is not a number")),
        (json!({ "nbf": -1 }), Differ(AdmitsAnyNumberAsTime)),
        (json!({ "nbf": null }), Differ(AdmitsNullAsAbsent)),
        (json!({ "iat": now + beyond }), BothAdmit),
        (json!({ "aud": ["other", API] }), BothAdmit),
        (json!({ "aud": format!("{API}/") }), BothRefuse("expected the audience")),
        (json!({ "aud": format!("other {API}") }), BothRefuse("expected the audience")),
        (json!({ "aud": [] }), BothRefuse("expected the audience")),
        (json!({ "aud": null }), BothRefuse("expected the audience")),
        (json!({ "aud": [API, 7] }), BothRefuse("neither a string nor a list")),
        (json!({ "aud": [[API]] }), BothRefuse("neither a string nor a list")),
        (json!({ "iss": ISSUER.to_uppercase() }), BothRefuse("they must be equal")),
        (json!({ "iss": null }), BothRefuse("found the issuer (none)")),
        (json!({ "iss": [ISSUER] }), Differ(RefusesListOfIssuers)),
        (json!({ "sub": "é\"\\" }), BothAdmit),
        (json!({ "sub": 7 }), BothRefuse("`sub` is not a string")),
        (json!({ "sub": null }), BothRefuse("it has no `sub`")),
        (json!({ "sub": "" }), Differ(RefusesEmptySubject)),
        (json!({ "at_hash": "AAAA" }), Differ(RefusesIdToken)),
        (json!({ "cnf": { "x5t#S256": URL_SAFE_NO_PAD.encode([7; 32]) } }), Differ(RefusesBoundTokenAlone)),
    ]
}

fn changes_of_header(signer: &Signer) -> Vec<(Value, Expected)> {
    let name = json!(signer.algorithm()).as_str().unwrap().to_owned();
    let sibling = if name == "PS256" { "RS256" } else { "PS256" };
    let ed25519 = if name == "EdDSA" { Differ(AdmitsEd25519ByName) } else { BothRefuse("does not verify") };
    vec![
        (json!({ "alg": "none" }), BothRefuse("as alg")),
        (json!({ "alg": name.to_lowercase() }), BothRefuse("as alg")),
        (json!({ "alg": null }), BothRefuse("it has no `alg`")),
        (json!({ "alg": [name] }), BothRefuse("`alg` is not a string")),
        (json!({ "alg": sibling }), BothRefuse("does not verify")),
        (json!({ "alg": "Ed25519" }), ed25519),
        (json!({ "typ": "application/at+JWT" }), BothAdmit),
        (json!({ "typ": null, "kid": null }), BothAdmit),
        (json!({ "typ": 7 }), BothRefuse("`typ` is not a string")),
        (json!({ "typ": "dpop+jwt" }), Differ(RefusesOtherType)),
        (json!({ "kid": 7 }), BothRefuse("`kid` is not a string")),
        (json!({ "kid": "other" }), Differ(RefusesUnknownKeyId)),
        (json!({ "crit": [] }), BothRefuse("`crit`")),
        (json!({ "crit": ["new"], "new": true }), BothRefuse("`crit`")),
        (json!({ "crit": ["b64"], "b64": false }), BothRefuse("`crit`")),
        (json!({ "crit": ["b64"], "b64": true }), Differ(RefusesEveryCriticalExtension)),
        (json!({ "b64": true }), BothAdmit),
        (json!({ "b64": false }), BothRefuse("`b64`")),
        (json!({ "b64": "false" }), BothRefuse("`b64`")),
        (json!({ "unknown": { "a": 1 } }), BothAdmit),
        (json!({ "x5c": 7 }), Differ(AdmitsMalformedUnusedHeader)),
    ]
}

fn changes_of_key(jwk: &Value) -> Vec<(Value, Expected)> {
    let member = if jwk["kty"] == "RSA" { "n" } else { "x" };
    let encoded = jwk[member].as_str().unwrap();
    let padded = base64::engine::general_purpose::URL_SAFE.encode(URL_SAFE_NO_PAD.decode(encoded).unwrap());
    let if_padded = if padded == encoded { BothAdmit } else { Differ(AdmitsPaddedKey) };
    vec![
        (json!({ "use": "sig", "key_ops": ["verify"] }), BothAdmit),
        (json!({ "use": "enc" }), Differ(RefusesKeyForOtherPurpose)),
        (json!({ "key_ops": ["encrypt"] }), Differ(RefusesKeyForOtherPurpose)),
        (json!({ "alg": "RSA-OAEP" }), Differ(RefusesKeyForOtherPurpose)),
        (json!({ member: padded }), if_padded),
        (json!({ member: "" }), BothRefuse("no usable signing key")),
        (json!({ member: null }), BothRefuse("no usable signing key")),
    ]
}

/// Tokens whose fault is in their JSON text, their segments or their signature.
fn malformed_tokens(signer: &Signer, forger: &Signer) -> Vec<(&'static str, String, Expected)> {
    let (header, claims) = (signer.header(), claims());
    let good = signer.sign(&header, &claims);
    let (signed, signature) = good.rsplit_once('.').unwrap();
    let for_admin = signer.sign(&header, merged(claims.clone(), json!({ "sub": "admin" })));
    let zeros = URL_SAFE_NO_PAD.encode(vec![0; URL_SAFE_NO_PAD.decode(signature).unwrap().len()]);
    let public_key_as_secret = EncodingKey::from_secret(signer.jwk().to_string().as_bytes()).unwrap();
    let hmac = Signer::Jsonwebtoken(Algorithm::HS256, public_key_as_secret);
    let with_own_key = merged(header.clone(), json!({ "jwk": forger.jwk() }));
    let bad_signature = BothRefuse("does not verify");
    let with_claims = |text: String| signer.sign(&header, text);
    vec![
        ("ordinary", signer.ordinary_token(), BothAdmit),
        ("indented", signer.sign(format!(" {header:#}\n"), format!(" {claims:#}\n")), BothAdmit),
        ("escaped name", with_claims(claims.to_string().replace("\"sub\"", "\"\\u0073ub\"")), BothAdmit),
        ("two subjects", with_claims(preceded_by(r#""sub":"admin""#, &claims)), BothRefuse("is repeated")),
        (
            "two scopes",
            with_claims(preceded_by(r#""scope":"a","scope":"b""#, &claims)),
            Differ(RefusesRepeatedMember),
        ),
        (
            "two algorithms",
            signer.sign(preceded_by(r#""alg":"none""#, &header), &claims),
            BothRefuse("is repeated"),
        ),
        ("text after the claims", with_claims(format!("{claims}{{}}")), BothRefuse("not valid JSON")),
        ("byte order mark", with_claims(format!("\u{feff}{claims}")), BothRefuse("not valid JSON")),
        ("claims in a list", with_claims(format!("[{claims}]")), BothRefuse("not a JSON object")),
        ("no claims", with_claims(String::new()), BothRefuse("not valid JSON")),
        ("two segments", signed.to_owned(), BothRefuse("not a JWT")),
        ("four segments", format!("{good}."), BothRefuse("not a JWT")),
        ("padded signature", format!("{good}=="), BothRefuse("not base64url")),
        ("no signature", format!("{signed}."), bad_signature),
        ("signature of zeros", format!("{signed}.{zeros}"), bad_signature),
        ("spliced", format!("{}.{signature}", for_admin.rsplit_once('.').unwrap().0), bad_signature),
        ("forged", forger.sign(&header, &claims), bad_signature),
        ("forged with its own key", forger.sign(with_own_key, &claims), bad_signature),
        ("public key as a secret", hmac.sign(hmac.header(), &claims), BothRefuse("as alg")),
    ]
}

/// Removes, replaces or inserts one character.
fn damage(rng: &mut Rng, text: &str) -> String {
    let new =
        rng.choice(["", "\"", "\\", "{", "}", "[", "]", ":", ",", ".", "=", "+", "/", "_", "0", "9", "A"]);
    let at = rng.usize(..text.len());
    format!("{}{}{}", &text[..at], new.unwrap(), &text[at + rng.usize(..2)..])
}

#[tokio::test]
async fn axess_and_jsonwebtoken_differ_only_as_listed() {
    let mut comparison =
        Comparison { world: World::new(), started: None, seen: Vec::new(), failures: Vec::new() };
    let rng = &mut Rng::with_seed(7515);
    for (signer, forger) in Signer::all().iter().zip(&Signer::all()) {
        let (jwk, header, claims) = (signer.jwk(), signer.header(), claims());
        let good = signer.sign(&header, &claims);
        let mut check = async |case: String, jwk: &Value, token: &str, expected| {
            comparison.check(&format!("{:?}, {case}", signer.algorithm()), jwk, token, expected).await;
        };
        for (change, expected) in changes_of_claims() {
            let token = signer.sign(&header, merged(claims.clone(), change.clone()));
            check(format!("claims with {change}"), &jwk, &token, expected).await;
        }
        for name in ["iss", "sub", "aud", "exp"] {
            let token = signer.sign(&header, without(claims.clone(), name));
            check(format!("no {name}"), &jwk, &token, BothRefuse(name)).await;
        }
        for (change, expected) in changes_of_header(signer) {
            let token = signer.sign(merged(header.clone(), change.clone()), &claims);
            check(format!("header with {change}"), &jwk, &token, expected).await;
        }
        for (change, expected) in changes_of_key(&jwk) {
            check(format!("key with {change}"), &merged(jwk.clone(), change), &good, expected).await;
        }
        for (case, token, expected) in malformed_tokens(signer, forger) {
            check(case.to_owned(), &jwk, &token, expected).await;
        }
        for _ in 0..RANDOM_TOKENS_FOR_EACH_SIGNER {
            let token = match rng.u8(..3) {
                0 => signer.sign(damage(rng, &header.to_string()), &claims),
                1 => signer.sign(&header, damage(rng, &claims.to_string())),
                _ => damage(rng, &good),
            };
            check(token.clone(), &jwk, &token, AgreeOrAxessIsStricter).await;
        }
    }
    let hmac = Signer::Jsonwebtoken(Algorithm::HS256, EncodingKey::from_secret(&[7; 32]).unwrap());
    comparison.check("HS256", &hmac.jwk(), &hmac.ordinary_token(), Differ(RefusesSharedSecret)).await;

    assert!(comparison.failures.is_empty(), "{}", comparison.failures.join("\n"));
    for (difference, ..) in Difference::ALL {
        assert!(comparison.seen.contains(&difference), "{difference:?} is listed, and did not occur");
    }
}
