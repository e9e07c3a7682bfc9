/* A PKCS#11 module for tests. It forwards to SoftHSM, and imitates other devices and their faults.
 * Each switch is a file in the folder $SOFTHSM2_CONF.shim, read at every call: see shim.js. */

#include <dlfcn.h>
#include <p11-kit/pkcs11.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static CK_FUNCTION_LIST *real, shim;

static FILE *open_file(const char *name, const char *mode) {
  char path[4096];
  snprintf(path, sizeof path, "%s.shim/%s", getenv("SOFTHSM2_CONF"), name);
  return fopen(path, mode);
}

/* The switch's length, or -1 if it is off. */
static long bytes(const char *name, unsigned char value[256]) {
  FILE *file = open_file(name, "r");
  if (!file) return -1;
  long length = fread(value, 1, 255, file);
  value[length] = 0;
  fclose(file);
  return length;
}

static unsigned long number(const char *name) {
  unsigned char value[256];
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
  return real->C_Finalize(reserved);
}

static CK_RV get_token_info(CK_SLOT_ID slot, CK_TOKEN_INFO *info) {
  if (number("removed")) return CKR_TOKEN_NOT_PRESENT;
  CK_RV result = real->C_GetTokenInfo(slot, info);
  info->flags |= number("tokenFlags");
  return result;
}

static CK_RV login(CK_SESSION_HANDLE session, CK_USER_TYPE user, CK_UTF8CHAR *pin, CK_ULONG length) {
  record("login");
  CK_RV error = number("loginError");
  return error ? error : real->C_Login(session, user, pin, length);
}

static CK_RV get_attribute(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *wanted,
                           CK_ULONG count) {
  if (wanted->type == CKA_VALUE) wait_while("pauseRead");
  const char *name = wanted->type == CKA_EC_POINT    ? "point"
                     : wanted->type == CKA_EC_PARAMS ? "curve"
                     : wanted->type == CKA_KEY_TYPE  ? "keyType"
                     : wanted->type == 0x129         ? "publicKeyInfo"
                                                     : NULL;
  unsigned char value[256];
  long length = name && count == 1 ? bytes(name, value) : -1;
  if (length < 0) return real->C_GetAttributeValue(session, object, wanted, count);
  if (length == 0) return CKR_ATTRIBUTE_TYPE_INVALID;
  if (wanted->pValue) memcpy(wanted->pValue, value, length);
  wanted->ulValueLen = length;
  return CKR_OK;
}

static CK_RV generate(CK_SESSION_HANDLE session, CK_MECHANISM *mechanism, CK_ATTRIBUTE *public,
                      CK_ULONG public_count, CK_ATTRIBUTE *private, CK_ULONG private_count,
                      CK_OBJECT_HANDLE *public_key, CK_OBJECT_HANDLE *private_key) {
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
  if (mechanism->pParameter) return CKR_MECHANISM_PARAM_INVALID;
  CK_MECHANISM eddsa = {CKM_EDDSA, NULL, 0};
  CK_MECHANISM_TYPE vendor = number("mechanism");
  if (mechanism->mechanism != (vendor ? vendor : CKM_EDDSA)) return CKR_MECHANISM_INVALID;
  return real->C_SignInit(session, &eddsa, key);
}

static CK_RV sign(CK_SESSION_HANDLE session, CK_BYTE *message, CK_ULONG length, CK_BYTE *signature,
                  CK_ULONG *signature_length) {
  if (number("hang")) hang();
  if (number("crash")) raise(SIGKILL);
  unsigned long limit = number("maxMessage");
  if (limit && length > limit) return CKR_FUNCTION_FAILED;
  usleep(1000 * number("delayMs"));
  CK_RV result = real->C_Sign(session, message, length, signature, signature_length);
  if (result == CKR_OK && signature && number("wrongSignature")) signature[40] ^= 1;
  return result;
}

static CK_ATTRIBUTE *attribute(CK_ATTRIBUTE *template, CK_ULONG count, CK_ATTRIBUTE_TYPE type) {
  for (CK_ULONG i = 0; i < count; i++) {
    if (template[i].type == type) return &template[i];
  }
  return NULL;
}

static CK_RV create(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count, CK_OBJECT_HANDLE *object) {
  record("create");
  if (number("removed")) return CKR_DEVICE_REMOVED;
  if (number("createError")) return number("createError");
  CK_ATTRIBUTE *private = attribute(template, count, CKA_PRIVATE);
  if (number("noDataObjects") || (number("noPrivateData") && private && *(CK_BBOOL *)private->pValue)) {
    return CKR_ATTRIBUTE_VALUE_INVALID;
  }
  return real->C_CreateObject(session, template, count, object);
}

static CK_RV find_init(CK_SESSION_HANDLE session, CK_ATTRIBUTE *template, CK_ULONG count) {
  if (number("removed")) return CKR_DEVICE_REMOVED;
  if (number("loggedOut")) real->C_Logout(session);
  CK_ATTRIBUTE *class = attribute(template, count, CKA_CLASS);
  if (number("noDataObjects") && class && *(CK_ULONG *)class->pValue == CKO_DATA) return CKR_ATTRIBUTE_VALUE_INVALID;
  return real->C_FindObjectsInit(session, template, count);
}

CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list) {
  void *library = dlopen(SOFTHSM, RTLD_NOW);
  CK_C_GetFunctionList get = library ? (CK_C_GetFunctionList)dlsym(library, "C_GetFunctionList") : NULL;
  if (!get || get(&real) != CKR_OK) return CKR_GENERAL_ERROR;
  shim = *real;
  shim.C_Initialize = initialize;
  shim.C_Finalize = finalize;
  shim.C_GetTokenInfo = get_token_info;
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
