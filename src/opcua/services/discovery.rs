//! What a client learns before it has a session.

use opcua_crypto::SecurityPolicy;
use opcua_types::{
    ApplicationDescription, ApplicationType, EndpointDescription, FindServersRequest,
    FindServersResponse, GetEndpointsRequest, GetEndpointsResponse, MessageSecurityMode, UAString,
};

use super::{Answer, Outcome, Request, identity};
use crate::opcua::OpcUaServer;
use crate::opcua::channel::POLICIES;
use crate::opcua::space::PRODUCT_URI;

const TRANSPORT: &str = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary";

fn application(server: &OpcUaServer, url: &str) -> ApplicationDescription {
    ApplicationDescription {
        application_uri: server.application_uri.as_str().into(),
        product_uri: PRODUCT_URI.into(),
        application_name: format!("plcgate {}", server.gateway_name).as_str().into(),
        application_type: ApplicationType::Server,
        discovery_urls: Some(vec![url.trim_end_matches('/').into()]),
        ..ApplicationDescription::default()
    }
}

/// `asked_url` is the one in the request.
pub fn endpoints(request: &Request, asked_url: &UAString) -> Vec<EndpointDescription> {
    use MessageSecurityMode::{None, Sign, SignAndEncrypt};
    let server = request.server.settings();
    let url = server.endpoint_url(&[asked_url.as_ref(), &request.origin.url]);
    let describe = |policy: SecurityPolicy, mode, security_level| EndpointDescription {
        endpoint_url: url.as_str().into(),
        server: application(&server, &url),
        server_certificate: server.own.bytes.clone(),
        security_mode: mode,
        security_policy_uri: policy.to_uri().into(),
        user_identity_tokens: Some(identity::policies(policy, server.config.anonymous.is_some())),
        transport_profile_uri: TRANSPORT.into(),
        security_level,
    };
    let secure = (1..).zip(POLICIES).flat_map(|(rank, policy)| {
        [describe(policy, SignAndEncrypt, 10 + rank), describe(policy, Sign, rank)]
    });
    let insecure = server.config.allow_insecure.then(|| describe(SecurityPolicy::None, None, 0));
    secure.chain(insecure).collect()
}

/// An empty list asks for all.
fn is_wanted(list: Option<Vec<UAString>>, ours: &str) -> bool {
    list.is_none_or(|list| list.is_empty() || list.iter().any(|each| each.as_ref() == ours))
}

pub fn get_endpoints(request: &mut Request) -> Outcome {
    let asked: GetEndpointsRequest = request.decode()?;
    let is_wanted = is_wanted(asked.profile_uris, TRANSPORT);
    let endpoints = if is_wanted { endpoints(request, &asked.endpoint_url) } else { Vec::new() };
    let response_header = request.reply.header();
    Ok(Answer::Now(
        request
            .reply
            .message(&GetEndpointsResponse { response_header, endpoints: Some(endpoints) }),
    ))
}

pub fn find_servers(request: &mut Request) -> Outcome {
    let asked: FindServersRequest = request.decode()?;
    let server = request.server.settings();
    let url = server.endpoint_url(&[asked.endpoint_url.as_ref(), &request.origin.url]);
    let found =
        is_wanted(asked.server_uris, &server.application_uri).then(|| application(&server, &url));
    let servers = Some(found.into_iter().collect());
    let response_header = request.reply.header();
    Ok(Answer::Now(request.reply.message(&FindServersResponse { response_header, servers })))
}
