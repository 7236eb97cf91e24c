//! Call: the methods of the Server object and of conditions.

use opcua_types::{
    CallMethodRequest, CallMethodResult, CallRequest, MethodId, NodeClass, ObjectId, ObjectTypeId,
    StatusCode, Variant, VariantScalarTypeId,
};

use super::{Answer, Caller, Outcome, Request, operations};
use crate::alarm::{AlarmId, Response, ResponseError};
use crate::opcua::datum::array_of;
use crate::opcua::events::{Event, raise_of};
use crate::opcua::limits;
use crate::opcua::refusal::Refusal;
use crate::opcua::space::{self, Item, Node, Space, is_subtype, role_to_call};
use crate::opcua::subscriptions::{Engine, SubscriptionId};

enum Failure {
    Status(StatusCode),
    /// Of the wrong type.
    Argument(usize),
}

impl From<StatusCode> for Failure {
    fn from(status: StatusCode) -> Self {
        Self::Status(status)
    }
}

struct Call<'a> {
    request: &'a Request,
    caller: &'a Caller,
    space: &'a Space,
    arguments: &'a [Variant],
}

pub fn call(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: CallRequest = request.decode()?;
    let calls = operations(asked.methods_to_call, limits::METHODS_PER_CALL)?;
    let space = &request.server.space();
    let results = calls.iter().map(|asked| {
        let arguments = asked.input_arguments.as_deref().unwrap_or_default();
        let mut result = CallMethodResult::default();
        match (Call { request, caller, space, arguments }).run(asked) {
            Ok(outputs) => result.output_arguments = Some(outputs),
            Err(Failure::Status(status)) => result.status_code = status,
            Err(Failure::Argument(wrong)) => {
                let status = |index| {
                    if index == wrong { StatusCode::BadTypeMismatch } else { StatusCode::Good }
                };
                result.status_code = StatusCode::BadInvalidArgument;
                result.input_argument_results = Some((0..arguments.len()).map(status).collect());
            }
        }
        result
    });
    request.reply.list(ObjectId::CallResponse_Encoding_DefaultBinary, results).map(Answer::Now)
}

impl Call<'_> {
    fn run(&self, asked: &CallMethodRequest) -> Result<Vec<Variant>, Failure> {
        use MethodId::*;
        let object = self.space.find(&asked.object_id)?;
        let method = match self.space.find(&asked.method_id) {
            Ok(Node::Standard(method)) if method.class() == NodeClass::Method => method,
            _ => return Err(StatusCode::BadMethodInvalid.into()),
        };
        if self.caller.role < role_to_call(method).ok_or(StatusCode::BadNotExecutable)? {
            let cause =
                format!("{:?} may not call {}", self.caller.user.name(), method.browse_name().name);
            let refusal = Refusal::new(StatusCode::BadUserAccessDenied, cause);
            self.request.server.refusals.add(self.request.origin.address, "Call", &refusal);
            return Err(refusal.status.into());
        }
        let (is_server, is_condition_type, alarm) = match &object {
            Node::Standard(node) => (
                node.number == space::SERVER,
                is_subtype(node.number, ObjectTypeId::ConditionType as u32),
                None,
            ),
            Node::Plant(node @ space::PlantNode { item: Item::Condition(rule), .. }) => {
                (false, false, Some(node.alarm_id(*rule)))
            }
            Node::Plant(_) => (false, false, None),
        };
        let can_refresh = is_condition_type || is_server || alarm.is_some();
        let done = match (asked.method_id.as_method_id(), alarm) {
            (Ok(Server_GetMonitoredItems), _) if is_server => return self.monitored_items(),
            (Ok(Server_ResendData), _) if is_server => self.resend(),
            (Ok(ConditionType_ConditionRefresh), _) if can_refresh => self.refresh(false),
            (Ok(ConditionType_ConditionRefresh2), _) if can_refresh => self.refresh(true),
            (Ok(AcknowledgeableConditionType_Acknowledge), Some(alarm)) => {
                self.respond(&alarm, true)
            }
            (Ok(ConditionType_AddComment), Some(alarm)) => self.respond(&alarm, false),
            (Ok(ConditionType_Enable), Some(_)) => {
                Err(StatusCode::BadConditionAlreadyEnabled.into())
            }
            _ if is_condition_type => Err(StatusCode::BadNodeIdInvalid.into()),
            _ => Err(StatusCode::BadMethodInvalid.into()),
        };
        done.map(|()| Vec::new())
    }

    fn expect(&self, count: usize) -> Result<(), StatusCode> {
        match self.arguments.len().cmp(&count) {
            std::cmp::Ordering::Less => Err(StatusCode::BadArgumentsMissing),
            std::cmp::Ordering::Equal => Ok(()),
            std::cmp::Ordering::Greater => Err(StatusCode::BadTooManyArguments),
        }
    }

    /// Of any type of number, since scripts seldom say which they mean.
    fn id(&self, index: usize) -> Result<u32, Failure> {
        let number = self.arguments.get(index).and_then(Variant::as_f64);
        number
            .filter(|&it| f64::from(it as u32) == it)
            .map(|it| it as u32)
            .ok_or(Failure::Argument(index))
    }

    /// The first argument.
    fn own_subscription(&self, engine: &mut Engine) -> Result<SubscriptionId, Failure> {
        let id = self.id(0)?;
        match engine.check_own(self.caller.session, id) {
            Err(_) if engine.exists(id) => Err(StatusCode::BadUserAccessDenied.into()),
            checked => Ok(checked.map(|()| id)?),
        }
    }

    fn monitored_items(&self) -> Result<Vec<Variant>, Failure> {
        self.expect(1)?;
        let engine = &mut self.request.server.lock().engine;
        let id = self.own_subscription(engine)?;
        let pairs = engine.handles(id).into_iter().map(|(id, handle)| (id.into(), handle.into()));
        let (ids, handles) = pairs.unzip();
        Ok([ids, handles].map(|list| array_of(VariantScalarTypeId::UInt32, list)).into())
    }

    fn resend(&self) -> Result<(), Failure> {
        self.expect(1)?;
        let engine = &mut self.request.server.lock().engine;
        let id = self.own_subscription(engine)?;
        Ok(engine.resend(self.caller.session, id)?)
    }

    fn refresh(&self, is_for_one_item: bool) -> Result<(), Failure> {
        self.expect(1 + usize::from(is_for_one_item))?;
        let item = is_for_one_item.then(|| self.id(1)).transpose()?;
        // The alarms are listed under the lock, so that no newer event can be queued before them.
        self.request.server.lock().with_engine(|engine, moment| {
            let id = self.own_subscription(engine)?;
            let alarms = self.space.server.alarms.list();
            let events = alarms
                .iter()
                .filter_map(|alarm| Event::of_alarm(&alarm.event(), &self.space.catalog));
            Ok(engine.refresh(id, item, &Event::refresh(events), moment)?)
        })
    }

    fn respond(&self, alarm: &AlarmId, acknowledges: bool) -> Result<(), Failure> {
        self.expect(2)?;
        let Variant::ByteString(event_id) = &self.arguments[0] else {
            return Err(Failure::Argument(0));
        };
        let comment = match &self.arguments[1] {
            Variant::LocalizedText(text) => text.text.as_ref(),
            Variant::String(text) => text.as_ref(),
            Variant::Empty => "",
            _ => return Err(Failure::Argument(1)),
        };
        if comment.len() > limits::COMMENT_BYTES {
            return Err(StatusCode::BadEncodingLimitsExceeded.into());
        }
        let raised = raise_of(alarm, event_id.as_ref()).ok_or(StatusCode::BadEventIdUnknown)?;
        let response = Response { raised, user: self.caller.user.name(), acknowledges, comment };
        self.space.server.alarms.respond(alarm, response).map_err(|error| match error {
            ResponseError::AlreadyAcknowledged | ResponseError::NotListed if acknowledges => {
                StatusCode::BadConditionBranchAlreadyAcked.into()
            }
            _ => StatusCode::BadEventIdUnknown.into(),
        })
    }
}
