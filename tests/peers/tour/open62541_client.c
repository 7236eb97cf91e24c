/* open62541 on the tour. __init__.py describes the commands. */

#include <open62541/client_config_default.h>
#include <open62541/client_highlevel.h>
#include <open62541/client_subscriptions.h>
#include <open62541/plugin/certificategroup_default.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

#define SETPOINT UA_NODEID_STRING(2, "plc.setpoint")
#define HOUR (3600 * UA_DATETIME_SEC)

static UA_Client *client;
static UA_UInt32 subscription;
/* The library reconnects by itself, but leaves it to us to subscribe again in a new session. */
static bool has_lost_subscription;
static UA_NodeId alarm_condition;
static UA_ByteString alarm_event;

static void answer(UA_StatusCode status) { printf("= %s\n", UA_StatusCode_name(status)); }

static void print_id(const UA_NodeId *id) {
    UA_String text = UA_STRING_NULL;
    UA_NodeId_print(id, &text);
    printf(" %.*s", (int)text.length, text.data);
    UA_String_clear(&text);
}

static void on_change(UA_Client *, UA_UInt32, void *, UA_UInt32, void *, UA_DataValue *data) {
    if (UA_StatusCode_isGood(data->status)) printf("change %d\n", *(UA_Int16 *)data->value.data);
}

static void on_event(UA_Client *, UA_UInt32, void *, UA_UInt32, void *, const UA_KeyValueMap fields) {
    printf("event");
    print_id(fields.map[0].value.data);
    if (!UA_Variant_isEmpty(&fields.map[3].value)) {
        UA_NodeId_clear(&alarm_condition);
        UA_ByteString_clear(&alarm_event);
        UA_ByteString_copy(fields.map[1].value.data, &alarm_event);
        UA_NodeId_copy(fields.map[3].value.data, &alarm_condition);
        print_id(&alarm_condition);
        printf(*(UA_Boolean *)fields.map[2].value.data ? " acknowledged" : " unacknowledged");
    }
    printf("\n");
}

static void on_subscription_deleted(UA_Client *, UA_UInt32, void *) { has_lost_subscription = true; }

static UA_StatusCode subscribe_to_events(void) {
    UA_QualifiedName type = UA_QUALIFIEDNAME(0, "EventType");
    UA_QualifiedName id = UA_QUALIFIEDNAME(0, "EventId");
    UA_QualifiedName acknowledged[] = {UA_QUALIFIEDNAME(0, "AckedState"), UA_QUALIFIEDNAME(0, "Id")};
    UA_SimpleAttributeOperand fields[] = {
        {UA_NS0ID(BASEEVENTTYPE), 1, &type, UA_ATTRIBUTEID_VALUE, UA_STRING_NULL},
        {UA_NS0ID(BASEEVENTTYPE), 1, &id, UA_ATTRIBUTEID_VALUE, UA_STRING_NULL},
        {UA_NS0ID(ACKNOWLEDGEABLECONDITIONTYPE), 2, acknowledged, UA_ATTRIBUTEID_VALUE, UA_STRING_NULL},
        {UA_NS0ID(CONDITIONTYPE), 0, NULL, UA_ATTRIBUTEID_NODEID, UA_STRING_NULL},
    };
    UA_EventFilter filter = {.selectClausesSize = 4, .selectClauses = fields};
    UA_MonitoredItemCreateRequest item = UA_MonitoredItemCreateRequest_default(UA_NS0ID(SERVER));
    item.itemToMonitor.attributeId = UA_ATTRIBUTEID_EVENTNOTIFIER;
    item.requestedParameters.queueSize = 100;
    UA_ExtensionObject_setValueNoDelete(&item.requestedParameters.filter, &filter, &UA_TYPES[UA_TYPES_EVENTFILTER]);
    return UA_Client_MonitoredItems_createEvent(client, subscription, UA_TIMESTAMPSTORETURN_BOTH, item, NULL, on_event, NULL)
        .statusCode;
}

static UA_StatusCode subscribe(void) {
    UA_CreateSubscriptionRequest request = UA_CreateSubscriptionRequest_default();
    request.requestedPublishingInterval = 50;
    request.requestedMaxKeepAliveCount = 1000;
    UA_CreateSubscriptionResponse created =
        UA_Client_Subscriptions_create(client, request, NULL, NULL, on_subscription_deleted);
    if (created.responseHeader.serviceResult) return created.responseHeader.serviceResult;
    subscription = created.subscriptionId;
    has_lost_subscription = false;
    UA_MonitoredItemCreateRequest item = UA_MonitoredItemCreateRequest_default(UA_NODEID_STRING(2, "plc.count"));
    item.requestedParameters.samplingInterval = 0;
    item.requestedParameters.queueSize = 100;
    UA_MonitoredItemCreateResult result = UA_Client_MonitoredItems_createDataChange(
        client, subscription, UA_TIMESTAMPSTORETURN_BOTH, item, NULL, on_change, NULL);
    return result.statusCode ? result.statusCode : subscribe_to_events();
}

static void browse(void) {
    UA_BrowseDescription device = {
        .nodeId = UA_NODEID_STRING(2, "plc"),
        .referenceTypeId = UA_NS0ID(HIERARCHICALREFERENCES),
        .includeSubtypes = true,
        .resultMask = UA_BROWSERESULTMASK_ALL,
    };
    UA_BrowseResult result = UA_Client_browse(client, NULL, 0, &device);
    printf("=");
    for (size_t index = 0; index < result.referencesSize; index++) {
        UA_String name = result.references[index].browseName.name;
        printf(" %.*s", (int)name.length, name.data);
    }
    printf("\n");
    UA_BrowseResult_clear(&result);
}

static void write_setpoint(UA_Int16 number) {
    UA_Variant value;
    UA_Variant_setScalar(&value, &number, &UA_TYPES[UA_TYPES_INT16]);
    answer(UA_Client_writeValueAttribute(client, SETPOINT, &value));
}

static void read_history(void *details, const UA_DataType *type) {
    UA_HistoryReadValueId node = {.nodeId = SETPOINT};
    UA_HistoryReadRequest request = {.nodesToReadSize = 1, .nodesToRead = &node};
    UA_ExtensionObject_setValueNoDelete(&request.historyReadDetails, details, type);
    UA_HistoryReadResponse response = UA_Client_Service_historyRead(client, request);
    UA_StatusCode status = response.resultsSize ? response.results[0].statusCode : response.responseHeader.serviceResult;
    if (status) {
        answer(status);
    } else {
        UA_HistoryData *history = response.results[0].historyData.content.decoded.data;
        printf("=");
        for (size_t index = 0; index < history->dataValuesSize; index++) {
            UA_DataValue *data = &history->dataValues[index];
            if (!UA_StatusCode_isBad(data->status)) printf(" %d", *(UA_Int16 *)data->value.data);
        }
        printf("\n");
    }
    UA_HistoryReadResponse_clear(&response);
}

static void history(void) {
    UA_DateTime end = UA_DateTime_now() + UA_DATETIME_SEC;
    UA_ReadRawModifiedDetails details = {.startTime = end - HOUR, .endTime = end};
    read_history(&details, &UA_TYPES[UA_TYPES_READRAWMODIFIEDDETAILS]);
}

static void maximum(void) {
    UA_DateTime end = UA_DateTime_now() + UA_DATETIME_SEC;
    UA_NodeId aggregate = UA_NS0ID(AGGREGATEFUNCTION_MAXIMUM);
    UA_ReadProcessedDetails details = {
        .startTime = end - HOUR,
        .endTime = end,
        .aggregateTypeSize = 1,
        .aggregateType = &aggregate,
        .aggregateConfiguration.useServerCapabilitiesDefaults = true,
    };
    read_history(&details, &UA_TYPES[UA_TYPES_READPROCESSEDDETAILS]);
}

static void refresh(void) {
    UA_Variant argument;
    UA_Variant_setScalar(&argument, &subscription, &UA_TYPES[UA_TYPES_UINT32]);
    UA_NodeId method = UA_NS0ID(CONDITIONTYPE_CONDITIONREFRESH);
    answer(UA_Client_call(client, UA_NS0ID(CONDITIONTYPE), method, 1, &argument, NULL, NULL));
}

static void acknowledge(void) {
    UA_LocalizedText comment = UA_LOCALIZEDTEXT("en", "seen");
    UA_Variant arguments[2];
    UA_Variant_setScalar(&arguments[0], &alarm_event, &UA_TYPES[UA_TYPES_BYTESTRING]);
    UA_Variant_setScalar(&arguments[1], &comment, &UA_TYPES[UA_TYPES_LOCALIZEDTEXT]);
    UA_NodeId method = UA_NS0ID(ACKNOWLEDGEABLECONDITIONTYPE_ACKNOWLEDGE);
    answer(UA_Client_call(client, alarm_condition, method, 2, arguments, NULL, NULL));
}

static void run_command(const char *line) {
    UA_Int16 number;
    if (sscanf(line, "write %hd", &number) == 1) write_setpoint(number);
    else if (!strcmp(line, "browse\n")) browse();
    else if (!strcmp(line, "subscribe\n")) answer(subscribe());
    else if (!strcmp(line, "history\n")) history();
    else if (!strcmp(line, "maximum\n")) maximum();
    else if (!strcmp(line, "refresh\n")) refresh();
    else if (!strcmp(line, "acknowledge\n")) acknowledge();
    else answer(UA_STATUSCODE_BADNOTIMPLEMENTED);
}

static UA_ByteString read_file(const char *path) {
    UA_ByteString content;
    FILE *file = fopen(path, "rb");
    if (!file || UA_ByteString_allocBuffer(&content, 1 << 16)) exit(EXIT_FAILURE);
    content.length = fread(content.data, 1, content.length, file);
    fclose(file);
    return content;
}

static UA_StatusCode connect_client(char *url, char *uri, char *certificate, char *key, char *user) {
    client = UA_Client_new();
    UA_ClientConfig *config = UA_Client_getConfig(client);
    UA_ClientConfig_setDefaultEncryption(config, read_file(certificate), read_file(key), NULL, 0, NULL, 0);
    UA_CertificateGroup_AcceptAll(&config->certificateVerification);
    config->timeout = 30000;
    config->securityMode = UA_MESSAGESECURITYMODE_SIGNANDENCRYPT;
    config->securityPolicyUri = UA_STRING_ALLOC("http://opcfoundation.org/UA/SecurityPolicy#Aes128_Sha256_RsaOaep");
    UA_String_clear(&config->clientDescription.applicationUri);
    config->clientDescription.applicationUri = UA_STRING_ALLOC(uri);
    return UA_Client_connectUsername(client, url, user, getenv("PLCGATE_PASSWORD"));
}

int main(int count, char **arguments) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (count != 6 || connect_client(arguments[1], arguments[2], arguments[3], arguments[4], arguments[5]))
        return EXIT_FAILURE;
    for (;;) {
        /* The library tries to reconnect once. After that, it must be asked again. */
        if (UA_Client_run_iterate(client, 10)) {
            poll(NULL, 0, 200);
            UA_Client_connect(client, arguments[1]);
        }
        UA_SessionState session;
        UA_Client_getState(client, NULL, &session, NULL);
        if (session != UA_SESSIONSTATE_ACTIVATED) continue;
        if (has_lost_subscription) subscribe();
        char line[100];
        if (poll(&(struct pollfd){.fd = 0, .events = POLLIN}, 1, 0) <= 0) continue;
        if (!fgets(line, sizeof line, stdin)) return EXIT_SUCCESS;
        run_command(line);
    }
}
