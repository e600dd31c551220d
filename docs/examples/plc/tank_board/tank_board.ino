// A tank for `system=serial`: its level on A0 and its valve on pin 9. A switch from pin 2 to
// ground takes the valve away from the computer, and gives it to the knob on A1.

const float SAFE_VALVE = 0.4;
const unsigned long WATCHDOG_MS = 700;  // without a `set`, the valve goes to its safe value

float commanded = SAFE_VALVE;
unsigned long lastSet = 0;
int duty = 0;
char line[96];
byte length = 0;

bool isEnabled() { return digitalRead(2) == HIGH; }

void drive() {
  if (millis() - lastSet > WATCHDOG_MS) commanded = SAFE_VALVE;
  if (!isEnabled()) commanded = analogRead(A1) / 1023.0;  // so that handing back makes no bump
  duty = constrain(commanded, 0, 1) * 255 + 0.5;
  analogWrite(9, duty);
}

byte checksum(const char *text) {
  byte sum = 0;
  while (*text) sum ^= *text++;
  return sum;
}

void answer(const char *number) {
  String text = String(number) + " level=" + String(analogRead(A0) / 1023.0, 4) +
                " valve=" + String(duty / 255.0, 4) + " enable=" + String(isEnabled());
  Serial.print('$' + text + '*');
  Serial.println(checksum(text.c_str()), HEX);
}

// A line is "NUMBER get*SUM" or "NUMBER set valve=0.5*SUM". One with a wrong checksum is ignored.
void obey() {
  char *star = strchr(line, '*');
  if (!star || !star[1]) return;
  *star = 0;
  if (strtol(star + 1, NULL, 16) != checksum(line)) return;
  char *number = strtok(line, " "), *verb = strtok(NULL, " ");
  if (!verb) return;
  if (!strcmp(verb, "set")) {
    lastSet = millis();
    while (char *pair = strtok(NULL, " ")) {
      if (!strncmp(pair, "valve=", 6)) commanded = atof(pair + 6);
    }
    drive();
  }
  answer(number);
}

void setup() {
  pinMode(2, INPUT_PULLUP);
  Serial.begin(115200);
  Serial.println("tank board");
}

void loop() {
  drive();
  while (Serial.available()) {
    char next = Serial.read();
    if (next == '\n') {
      line[length] = 0;
      obey();
    }
    if (next == '\n' || next == '$') length = 0;
    else if (length < sizeof line - 1) line[length++] = next;
  }
}
