/* A PKCS#11 module for tests. It forwards to SoftHSM, and imitates other devices and their faults.
 * Each switch is a file in the folder $SOFTHSM2_CONF.shim, read at every call: see shim.js. */

#include <dlfcn.h>
#include <p11-kit/pkcs11.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ML_DSA_KEY_PAIR_GEN = 0x1c, ML_DSA = 0x1d, KEY_TYPE_ML_DSA = 0x4a, PARAMETER_SET = 0x61d, MAX_VALUE = 4096 };

static CK_FUNCTION_LIST *real, shim;

static FILE *open_file(const char *name, const char *mode) {
  char path[4096];
  snprintf(path, sizeof path, "%s.shim/%s", getenv("SOFTHSM2_CONF"), name);
  return fopen(path, mode);
}

/* The switch's length, or -1 if it is off. */
static long bytes(const char *name, unsigned char value[MAX_VALUE]) {
  FILE *file = open_file(name, "r");
  if (!file) return -1;
  long length = fread(value, 1, MAX_VALUE - 1, file);
  value[length] = 0;
  fclose(file);
  return length;
}

static unsigned long number(const char *name) {
  unsigned char value[MAX_VALUE];
  return bytes(name, value) < 0 ? 0 : strtoul((char *)value, NULL, 10);
}

static void record(const char *call) {
  FILE *file = open_file("calls", "a");
  if (!file) return;
  fprintf(file, "%s %d\n", call, getpid());
  fclose(file);
}

static void hang(void) {
  record("hang");
  /* Longer than any test, yet with an end, should a broken watchdog leave this process behind. */
  for (int i = 0; i < 150; i++) sleep(1);
  raise(SIGKILL);
}

static void wait_while(const char *name) {
  if (number(name)) record(name);
  for (int i = 0; i < 6000 && number(name); i++) usleep(10000);
}

static CK_RV initialize(void *arguments) {
  record("initialize");
  if (number("print") && write(STDOUT_FILENO, "noise\n", 6) < 0) return CKR_GENERAL_ERROR;
  if (number("hangAtStart")) hang();
  return real->C_Initialize(arguments);
}

static CK_RV finalize(void *reserved) {
  record("finalize");
  if (number("hangAtEnd")) hang();
  return real->C_Finalize(reserved);
}

static CK_RV get_slot_list(CK_BBOOL present, CK_SLOT_ID *slots, CK_ULONG *count) {
  if (!number("noSlots")) return real->C_GetSlotList(present, slots, count);
  *count = 0;
  return CKR_OK;
}

static CK_RV get_token_info(CK_SLOT_ID slot, CK_TOKEN_INFO *info) {
  if (number("removed")) return CKR_TOKEN_NOT_PRESENT;
  CK_RV result = real->C_GetTokenInfo(slot, info);
  unsigned char typed[MAX_VALUE];
  info->flags |= number("tokenFlags");
  if (bytes("pinPad", typed) >= 0) info->flags |= CKF_PROTECTED_AUTHENTICATION_PATH;
  if (number("yubihsm")) memcpy(info->model, "YubiHSM         ", sizeof info->model);
  return result;
}

static CK_RV get_mechanism_list(CK_SLOT_ID slot, CK_MECHANISM_TYPE *list, CK_ULONG *count) {
  unsigned char value[MAX_VALUE];
  long length = bytes("listed", value);
  if (length < 0) return real->C_GetMechanismList(slot, list, count);
  if (list) memcpy(list, value, length);
  *count = length / sizeof *list;
  return CKR_OK;
}

static CK_RV login(CK_SESSION_HANDLE session, CK_USER_TYPE user, CK_UTF8CHAR *pin, CK_ULONG length) {
  record("login");
  unsigned char typed[MAX_VALUE];
  if (length == 0 && bytes("pinPad", typed) >= 0) {
    wait_while("typing");
    pin = typed;
    length = strlen((char *)typed);
  }
  CK_RV error = number("loginError");
  CK_RV result = error ? error : real->C_Login(session, user, pin, length);
  if (number(user == CKU_USER ? "hangAtLogin" : "hangAtKeyLogin")) hang();
  if (number("crashAtLogin")) raise(SIGKILL);
  if (result == CKR_OK && number("alreadyLoggedIn")) return CKR_USER_ALREADY_LOGGED_IN;
  return result != CKR_OK && number("rejectWith") ? number("rejectWith") : result;
}

static CK_ATTRIBUTE *attribute(CK_ATTRIBUTE *template, CK_ULONG count, CK_ATTRIBUTE_TYPE type) {
  for (CK_ULONG i = 0; i < count; i++) {
    if (template[i].type == type) return &template[i];
  }
  return NULL;
}

static CK_RV answer(CK_ATTRIBUTE *wanted, const void *value, CK_ULONG length) {
  if (length == 0) return CKR_ATTRIBUTE_TYPE_INVALID;
  if (wanted->pValue) memcpy(wanted->pValue, value, length);
  wanted->ulValueLen = length;
  return CKR_OK;
}

/* SoftHSM has no ML-DSA. An Ed25519 pair with this subject stands in, and shim-ml-dsa.js does the sums. */
static char STAND_IN[] = "ml-dsa";
static CK_OBJECT_HANDLE signing_key;

static int is_ml_dsa(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object) {
  char subject[sizeof STAND_IN] = "";
  CK_ATTRIBUTE wanted = {CKA_SUBJECT, subject, sizeof subject};
  return real->C_GetAttributeValue(session, object, &wanted, 1) == CKR_OK && !memcmp(subject, STAND_IN, sizeof subject);
}

static char *hex(const unsigned char *data, CK_ULONG length) {
  char *text = calloc(2 * length + 1, 1);
  for (CK_ULONG i = 0; i < length; i++) sprintf(text + 2 * i, "%02x", data[i]);
  return text;
}

/* Writes the signature, or without a message the public key, and returns its length. */
static CK_ULONG ml_dsa(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE key, CK_BYTE *message, CK_ULONG length,
                       CK_BYTE *output, CK_ULONG room) {
  unsigned char id[256];
  CK_ATTRIBUTE wanted = {CKA_ID, id, sizeof id};
  int ends[2];
  if (real->C_GetAttributeValue(session, key, &wanted, 1) != CKR_OK || pipe(ends)) return 0;
  char *arguments[] = {NODE, SCRIPT, hex(id, wanted.ulValueLen), message ? hex(message, length) : NULL, NULL};
  char *environment[] = {NULL};
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
  pid_t script;
  int failed = posix_spawn(&script, NODE, &actions, NULL, arguments, environment);
  close(ends[1]);
  FILE *from = fdopen(ends[0], "r");
  CK_ULONG written = fread(output, 1, room, from);
  fclose(from);
  if (!failed) waitpid(script, NULL, 0);
  posix_spawn_file_actions_destroy(&actions);
  free(arguments[2]);
  free(arguments[3]);
  return written;
}

static CK_RV get_ml_dsa_attribute(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE key, CK_ATTRIBUTE *wanted) {
  CK_ULONG type = KEY_TYPE_ML_DSA, set = number("parameterSet") ? number("parameterSet") : 1, class;
  if (wanted->type == CKA_KEY_TYPE) return answer(wanted, &type, sizeof type);
  if (wanted->type == PARAMETER_SET) return answer(wanted, &set, sizeof set);
  if (wanted->type == CKA_EC_POINT || wanted->type == CKA_EC_PARAMS) return CKR_ATTRIBUTE_TYPE_INVALID;
  if (wanted->type != CKA_VALUE) return real->C_GetAttributeValue(session, key, wanted, 1);
  real->C_GetAttributeValue(session, key, &(CK_ATTRIBUTE){CKA_CLASS, &class, sizeof class}, 1);
  if (class == CKO_PRIVATE_KEY) {
    record("readPrivateKey");
    return CKR_ATTRIBUTE_SENSITIVE;
  }
  if (number("hideValue")) return CKR_ATTRIBUTE_TYPE_INVALID;
  wanted->ulValueLen = wanted->pValue ? ml_dsa(session, key, NULL, 0, wanted->pValue, wanted->ulValueLen) : 1312;
  return CKR_OK;
}

static CK_RV generate_ml_dsa(CK_SESSION_HANDLE session, CK_ATTRIBUTE *public, CK_ULONG public_count,
                             CK_ATTRIBUTE *private, CK_ULONG private_count, CK_OBJECT_HANDLE *public_key,
                             CK_OBJECT_HANDLE *private_key) {
  CK_ATTRIBUTE ours[public_count + 1], our_private[private_count + 1];
  memcpy(ours, public, public_count * sizeof *public);
  memcpy(our_private, private, private_count * sizeof *private);
  ours[public_count] = our_private[private_count] = (CK_ATTRIBUTE){CKA_SUBJECT, STAND_IN, sizeof STAND_IN};
  CK_ATTRIBUTE *set = attribute(ours, public_count, PARAMETER_SET);
  if (!set) return CKR_TEMPLATE_INCOMPLETE;
  if (set->ulValueLen != sizeof(CK_ULONG) || *(CK_ULONG *)set->pValue != 1) return CKR_ATTRIBUTE_VALUE_INVALID;
  *set = (CK_ATTRIBUTE){CKA_EC_PARAMS, "\x06\x03\x2b\x65\x70", 5};
  return real->C_GenerateKeyPair(session, &(CK_MECHANISM){CKM_EC_EDWARDS_KEY_PAIR_GEN, NULL, 0}, ours,
                                 public_count + 1, our_private, private_count + 1, public_key, private_key);
}

static CK_RV get_attribute(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *wanted,
                           CK_ULONG count) {
  if (wanted->type == CKA_VALUE) wait_while("pauseRead");
  const char *name = wanted->type == CKA_EC_POINT    ? "point"
                     : wanted->type == CKA_EC_PARAMS ? "curve"
                     : wanted->type == CKA_KEY_TYPE  ? "keyType"
                     : wanted->type == 0x129         ? "publicKeyInfo"
                                                     : NULL;
  unsigned char value[MAX_VALUE];
  long length = name && count == 1 ? bytes(name, value) : -1;
  if (length >= 0) return answer(wanted, value, length);
  if (count == 1 && is_ml_dsa(session, object)) return get_ml_dsa_attribute(session, object, wanted);
  return real->C_GetAttributeValue(session, object, wanted, count);
}

static CK_RV generate(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *public,
                      CK_ULONG public_count, CK_ATTRIBUTE *private, CK_ULONG private_count,
                      CK_OBJECT_HANDLE *public_key, CK_OBJECT_HANDLE *private_key) {
  CK_ATTRIBUTE *hidden = attribute(private, private_count, CKA_PRIVATE);
  if (hidden && number("visibleKey")) *(CK_BBOOL *)hidden->pValue = CK_FALSE;
  if (mechanism->mechanism == ML_DSA_KEY_PAIR_GEN) {
    return generate_ml_dsa(session, public, public_count, private, private_count, public_key, private_key);
  }
  unsigned long tag = number("generateOnlyTag");
  for (CK_ULONG i = 0; tag && i < public_count; i++) {
    if (public[i].type == CKA_EC_PARAMS && *(unsigned char *)public[i].pValue != tag) {
      return CKR_ATTRIBUTE_VALUE_INVALID;
    }
  }
  return real->C_GenerateKeyPair(session, mechanism, public, public_count, private, private_count, public_key,
                                 private_key);
}

static CK_RV sign_init(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_OBJECT_HANDLE key) {
  if (number("removed")) return CKR_DEVICE_REMOVED;
  /* Once given, it lasts until the module is started anew. */
  static CK_RV error;
  if (error || (error = number("signError"))) return error;
  CK_SESSION_INFO info;
  if (number("expired") && real->C_GetSessionInfo(session, &info) == CKR_OK) real->C_CloseAllSessions(info.slotID);
  if (number("loggedOut")) real->C_Logout(session);
  if (mechanism->pParameter) return CKR_MECHANISM_PARAM_INVALID;
  CK_MECHANISM eddsa = {CKM_EDDSA, NULL, 0};
  CK_MECHANISM_TYPE vendor = number("mechanism");
  CK_MECHANISM_TYPE standard = is_ml_dsa(session, key) ? ML_DSA : CKM_EDDSA;
  signing_key = key;
  if (mechanism->mechanism != (vendor ? vendor : standard)) return CKR_MECHANISM_INVALID;
  return real->C_SignInit(session, &eddsa, key);
}

static CK_RV sign(CK_SESSION_HANDLE session, CK_BYTE *message, CK_ULONG length, CK_BYTE *signature,
                  CK_ULONG *signature_length) {
  if (number("hang")) hang();
  if (number("crash")) raise(SIGKILL);
  unsigned long limit = number("maxMessage");
  if (limit && length > limit) return CKR_FUNCTION_FAILED;
  usleep(1000 * number("delayMs"));
  CK_ULONG room = *signature_length;
  CK_RV result = real->C_Sign(session, message, length, signature, signature_length);
  if (result == CKR_OK && signature && is_ml_dsa(session, signing_key)) {
    if (room < 2420) return CKR_BUFFER_TOO_SMALL;
    *signature_length = ml_dsa(session, signing_key, message, length, signature, room);
  }
  if (result == CKR_OK && signature && number("wrongSignature")) signature[40] ^= 1;
  return result;
}

/* Yubico's module keeps its lock when it refuses CKA_PRIVATE, and the next call waits for it. */
static int locked;

static CK_RV create(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count, CK_OBJECT_HANDLE *object) {
  if (locked) hang();
  if (number("removed")) return CKR_DEVICE_REMOVED;
  if (number("createError")) return number("createError");
  CK_ATTRIBUTE *private = attribute(template, count, CKA_PRIVATE);
  int hidden = private && *(CK_BBOOL *)private->pValue;
  locked = hidden && number("yubihsm");
  if (locked || number("noDataObjects") || (hidden && number("noPrivateData"))) return CKR_ATTRIBUTE_VALUE_INVALID;
  return real->C_CreateObject(session, template, count, object);
}

static CK_RV destroy(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object) {
  return number("destroyError") ? number("destroyError") : real->C_DestroyObject(session, object);
}

static CK_RV find_init(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count) {
  if (locked) hang();
  if (number("removed")) return CKR_DEVICE_REMOVED;
  if (number("loggedOut")) real->C_Logout(session);
  CK_ATTRIBUTE *class = attribute(template, count, CKA_CLASS);
  if (number("noDataObjects") && class && *(CK_ULONG *)class->pValue == CKO_DATA) return CKR_ATTRIBUTE_VALUE_INVALID;
  CK_ATTRIBUTE *label = attribute(template, count, CKA_LABEL);
  if (class && label && number("ignoreDataLabel") && *(CK_ULONG *)class->pValue == CKO_DATA) {
    return real->C_FindObjectsInit(session, class, 1);
  }
  return real->C_FindObjectsInit(session, template, count);
}

CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list) {
  void *library = dlopen(SOFTHSM, RTLD_NOW);
  CK_C_GetFunctionList get = library ? (CK_C_GetFunctionList)dlsym(library, "C_GetFunctionList") : NULL;
  if (!get || get(&real) != CKR_OK) return CKR_GENERAL_ERROR;
  shim = *real;
  shim.C_Initialize = initialize;
  shim.C_Finalize = finalize;
  shim.C_GetSlotList = get_slot_list;
  shim.C_GetTokenInfo = get_token_info;
  shim.C_GetMechanismList = get_mechanism_list;
  shim.C_DestroyObject = destroy;
  shim.C_Login = login;
  shim.C_GetAttributeValue = get_attribute;
  shim.C_GenerateKeyPair = generate;
  shim.C_SignInit = sign_init;
  shim.C_Sign = sign;
  shim.C_CreateObject = create;
  shim.C_FindObjectsInit = find_init;
  *list = &shim;
  return CKR_OK;
}
