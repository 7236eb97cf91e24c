//! Who a client says it is. A password is taken only encrypted, and only with this session's last nonce.

use opcua_crypto::{KeySize, PrivateKey, SecurityPolicy};
use opcua_types::{
    AnonymousIdentityToken, ExtensionObject, StatusCode, UserNameIdentityToken, UserTokenPolicy,
    UserTokenType,
};

use crate::opcua::refusal::Refusal;
use crate::opcua::session::is_same_secret;

/// Each costs a use of the private key. They hold a password of over 1,000 bytes.
const MAX_KEY_BLOCKS: usize = 6;

pub enum Claim {
    Anonymous,
    Password { name: String, password: String },
}

/// On a channel without security, passwords are encrypted all the same.
fn password_policy(channel: SecurityPolicy) -> SecurityPolicy {
    if channel == SecurityPolicy::None { SecurityPolicy::Basic256Sha256 } else { channel }
}

pub fn policies(channel: SecurityPolicy, allows_anonymous: bool) -> Vec<UserTokenPolicy> {
    let anonymous = UserTokenPolicy {
        policy_id: "anonymous".into(),
        token_type: UserTokenType::Anonymous,
        ..UserTokenPolicy::default()
    };
    let policy = password_policy(channel);
    let id = match policy {
        SecurityPolicy::Aes256Sha256RsaPss => "userpass_rsa_oaep_sha256",
        _ => "userpass_rsa_oaep",
    };
    let by_password = UserTokenPolicy {
        policy_id: id.into(),
        token_type: UserTokenType::UserName,
        security_policy_uri: policy.to_uri().into(),
        ..UserTokenPolicy::default()
    };
    allows_anonymous.then_some(anonymous).into_iter().chain([by_password]).collect()
}

pub fn read_claim(
    token: &ExtensionObject,
    channel: SecurityPolicy,
    nonce: &[u8],
    key: &PrivateKey,
) -> Result<Claim, Refusal> {
    if token.is_null() || token.inner_is::<AnonymousIdentityToken>() {
        return Ok(Claim::Anonymous);
    }
    let invalid = |cause| Refusal::new(StatusCode::BadIdentityTokenInvalid, cause);
    let token: &UserNameIdentityToken =
        token.inner_as().ok_or_else(|| invalid("it must log in with a user name and password"))?;
    let policy = password_policy(channel);
    if Some(token.encryption_algorithm.as_ref()) != policy.asymmetric_encryption_algorithm() {
        return Err(invalid("its password is not encrypted as the endpoint says"));
    }
    let password = decrypt(token.password.as_ref(), policy, nonce, key);
    let password = password.ok_or_else(|| invalid("its password cannot be decrypted"))?;
    Ok(Claim::Password { name: token.user_name.as_ref().into(), password })
}

/// The plain text is a length, the password, the nonce, and perhaps zeros.
fn decrypt(
    sealed: &[u8],
    policy: SecurityPolicy,
    nonce: &[u8],
    key: &PrivateKey,
) -> Option<String> {
    if !sealed.len().is_multiple_of(key.size()) || sealed.len() > MAX_KEY_BLOCKS * key.size() {
        return None;
    }
    let mut plain = vec![0; sealed.len()];
    let size = policy.asymmetric_decrypt(key, sealed, &mut plain).ok()?;
    let (length, rest) = plain.get(..size)?.split_first_chunk()?;
    let (content, padding) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let (password, given_nonce) = content.split_at(content.len().checked_sub(nonce.len())?);
    let is_right = is_same_secret(given_nonce, nonce) && padding.iter().all(|&byte| byte == 0);
    is_right.then(|| String::from_utf8_lossy(password).into())
}
